BEGIN TRANSACTION;
CREATE TABLE alembic_version (
	version_num VARCHAR(32) NOT NULL, 
	CONSTRAINT alembic_version_pkc PRIMARY KEY (version_num)
);
INSERT INTO "alembic_version" VALUES('0001');
CREATE TABLE aliases (
	name TEXT NOT NULL, 
	alias TEXT NOT NULL, 
	version INTEGER NOT NULL, 
	CONSTRAINT pk_aliases PRIMARY KEY (name, alias), 
	CONSTRAINT fk_aliases_name FOREIGN KEY(name, version) REFERENCES versions (name, version)
);
INSERT INTO "aliases" VALUES('trial','stable',1);
CREATE TABLE api_keys (
	id TEXT NOT NULL, 
	sha256 TEXT NOT NULL, 
	role TEXT NOT NULL, 
	name TEXT, 
	created_at DATETIME NOT NULL, 
	revoked_at DATETIME, 
	CONSTRAINT pk_api_keys PRIMARY KEY (id), 
	CONSTRAINT uq_api_keys_sha256 UNIQUE (sha256)
);
INSERT INTO "api_keys" VALUES('key_e080e5367ff9','02be977d724e989a0434be6406ddc4ab93e9df3184c6882be60c7bbc1dbc2eca','curator','fixture','2026-12-21 12:03:30.605284',NULL);
CREATE TABLE audit (
	position INTEGER NOT NULL, 
	created_at DATETIME NOT NULL, 
	action TEXT NOT NULL, 
	"key" TEXT, 
	role TEXT, 
	request_id TEXT, 
	request TEXT, 
	target TEXT, 
	status INTEGER, 
	details JSON NOT NULL, 
	CONSTRAINT pk_audit PRIMARY KEY (position)
);
INSERT INTO "audit" VALUES(1,'2026-12-21 12:03:30.591144','create_key',NULL,NULL,NULL,NULL,'key_e080e5367ff9',NULL,'{"role": "curator"}');
INSERT INTO "audit" VALUES(2,'2026-12-21 12:03:30.684861','upload','key_e080e5367ff9','curator','req_25aef722a2388060','POST /v1/datasets','ds_f1c45c22dff41eeb39b8c23c',201,'{}');
INSERT INTO "audit" VALUES(3,'2026-12-21 12:03:32.124811','fit','key_e080e5367ff9','curator','req_a449fcecc611621f','POST /v1/fits','job_9eba7659a3e129301705e2dc',202,'{}');
INSERT INTO "audit" VALUES(4,'2026-12-21 12:03:35.351842','fit','key_e080e5367ff9','curator','req_3ffc5899fb63e542','POST /v1/fits','job_17d003d6f636107666c2e32e',202,'{}');
INSERT INTO "audit" VALUES(5,'2026-12-21 12:03:36.914053','set_alias','key_e080e5367ff9','curator','req_970e55585c7e2767','PUT /v1/models/trial/aliases/stable',NULL,200,'{}');
INSERT INTO "audit" VALUES(6,'2026-12-21 12:03:37.012130','upload','key_e080e5367ff9','curator','req_0d8309fd00ffe55a','POST /v1/datasets','ds_a608cd3892ac0c8ea4512b6c',201,'{}');
INSERT INTO "audit" VALUES(7,'2026-12-21 12:03:37.106138','fit','key_e080e5367ff9','curator','req_fdedbccbe06e0d58','POST /v1/fits','job_b259e2201979be748dd47079',202,'{}');
INSERT INTO "audit" VALUES(8,'2026-12-21 12:03:39.592411','derive','key_e080e5367ff9','curator','req_ea4513bfb6442e2b','POST /v1/models/ward@1/derive','job_a9f17165ef4cc43f217b825b',202,'{}');
INSERT INTO "audit" VALUES(9,'2026-12-21 12:03:49.597845','set_budget','key_e080e5367ff9','curator','req_bf753a1a291755d4','PUT /v1/datasets/ds_f1c45c22dff41eeb39b8c23c/budget',NULL,200,'{"epsilon": 9.0, "delta": 1e-06}');
INSERT INTO "audit" VALUES(10,'2026-12-21 12:03:49.834044','fit','key_e080e5367ff9','curator','req_37e2d6607e88d80c','POST /v1/fits','job_276ceb5584a2ce36c8874d09',202,'{}');
INSERT INTO "audit" VALUES(11,'2026-12-21 12:03:50.068245','charge','key_e080e5367ff9',NULL,'req_37e2d6607e88d80c',NULL,'job_276ceb5584a2ce36c8874d09',NULL,'{"dataset": "ds_f1c45c22dff41eeb39b8c23c", "attempt": 1, "epsilon": 4.0, "delta": 1e-06, "rho": 0.31106495494071623}');
INSERT INTO "audit" VALUES(12,'2026-12-21 12:03:51.098604','derive','key_e080e5367ff9','curator','req_c6a22b5f5a7ba590','POST /v1/models/trial@1/derive','job_518f2413c48cc197bfd9cbbd',202,'{}');
INSERT INTO "audit" VALUES(13,'2026-12-21 12:03:51.621427','charge','key_e080e5367ff9',NULL,'req_c6a22b5f5a7ba590',NULL,'job_518f2413c48cc197bfd9cbbd',NULL,'{"dataset": "ds_f1c45c22dff41eeb39b8c23c", "attempt": 1, "epsilon": 4.0, "delta": 1e-06, "rho": 0.31106495494071623}');
INSERT INTO "audit" VALUES(14,'2026-12-21 12:03:54.116869','delete_version','key_e080e5367ff9','curator','req_0cceefb529f84bbe','DELETE /v1/models/trial@2',NULL,204,'{}');
INSERT INTO "audit" VALUES(15,'2026-12-21 12:03:54.188488','delete_version','key_e080e5367ff9','curator','req_1145f749a7070ccd','DELETE /v1/models/ward@1',NULL,204,'{}');
INSERT INTO "audit" VALUES(16,'2026-12-21 12:03:54.246315','export','key_e080e5367ff9','curator','req_5ca9382b6c96f6ab','GET /v1/models/chosen@1/archive','chosen@1',200,'{}');
CREATE TABLE budgets (
	sha256 TEXT NOT NULL, 
	epsilon DOUBLE NOT NULL, 
	delta DOUBLE NOT NULL, 
	rho DOUBLE NOT NULL, 
	CONSTRAINT pk_budgets PRIMARY KEY (sha256)
);
INSERT INTO "budgets" VALUES('05d49efde4f4c74f84650d573cb1ea6ba843190e52acb901484af13b4b7ba3d7',9.0,1.0e-06,1.28734940513100859504e+00);
CREATE TABLE charges (
	position INTEGER NOT NULL, 
	sha256 TEXT NOT NULL, 
	dataset TEXT NOT NULL, 
	job TEXT NOT NULL, 
	attempt INTEGER NOT NULL, 
	epsilon DOUBLE NOT NULL, 
	delta DOUBLE NOT NULL, 
	rho DOUBLE NOT NULL, 
	created_at DATETIME NOT NULL, 
	CONSTRAINT pk_charges PRIMARY KEY (position), 
	CONSTRAINT fk_charges_job FOREIGN KEY(job) REFERENCES jobs (id), 
	CONSTRAINT uq_charges_job UNIQUE (job, attempt)
);
INSERT INTO "charges" VALUES(1,'05d49efde4f4c74f84650d573cb1ea6ba843190e52acb901484af13b4b7ba3d7','ds_f1c45c22dff41eeb39b8c23c','job_276ceb5584a2ce36c8874d09',1,4.0,1.0e-06,3.11064954940716231757e-01,'2026-12-21 12:03:50.069573');
INSERT INTO "charges" VALUES(2,'05d49efde4f4c74f84650d573cb1ea6ba843190e52acb901484af13b4b7ba3d7','ds_f1c45c22dff41eeb39b8c23c','job_518f2413c48cc197bfd9cbbd',1,4.0,1.0e-06,3.11064954940716231757e-01,'2026-12-21 12:03:51.621782');
CREATE TABLE datasets (
	position INTEGER NOT NULL, 
	id TEXT NOT NULL, 
	idempotency_key TEXT, 
	fingerprint TEXT NOT NULL, 
	created_at DATETIME NOT NULL, 
	sha256 TEXT NOT NULL, 
	size BIGINT NOT NULL, 
	blob TEXT NOT NULL, 
	description JSON NOT NULL, 
	CONSTRAINT pk_datasets PRIMARY KEY (position), 
	CONSTRAINT uq_datasets_id UNIQUE (id), 
	CONSTRAINT uq_datasets_idempotency_key UNIQUE (idempotency_key)
);
INSERT INTO "datasets" VALUES(1,'ds_f1c45c22dff41eeb39b8c23c',NULL,'b325b30fb3a39fb88a80d962f71bebe675979587ea58204e8da805a9693e2f87','2026-12-21 12:03:32.091391','05d49efde4f4c74f84650d573cb1ea6ba843190e52acb901484af13b4b7ba3d7',5707,'datasets/ds_f1c45c22dff41eeb39b8c23c.parquet','{"name": "simulated.csv", "rows": 120, "source": {"format": "csv", "compression": null, "sheet": null, "encoding": "utf-8", "delimiter": ",", "decimal": ".", "header": 1}, "warnings": [], "columns": [{"name": "z", "label": null, "type": "continuous", "dtype": "float64", "missing": 0, "min": -2.33, "max": 2, "mean": 0.08083333333333333, "levels": null, "ordered": false, "value_labels": null, "problem": null}, {"name": "x", "label": null, "type": "binary", "dtype": "int64", "missing": 0, "min": null, "max": null, "mean": null, "levels": [0, 1], "ordered": false, "value_labels": null, "problem": null}, {"name": "y", "label": null, "type": "continuous", "dtype": "float64", "missing": 0, "min": -3.1324874889033443, "max": 4.882564856272215, "mean": 0.45414987084047975, "levels": null, "ordered": false, "value_labels": null, "problem": null}, {"name": "sex", "label": null, "type": "binary", "dtype": "string", "missing": 0, "min": null, "max": null, "mean": null, "levels": ["F", "M"], "ordered": false, "value_labels": null, "problem": null}, {"name": "weight", "label": null, "type": "continuous", "dtype": "float64", "missing": 20, "min": 49.472280192900726, "max": 89.11425306334968, "mean": 69.6387691159726, "levels": null, "ordered": false, "value_labels": null, "problem": null}, {"name": "cured", "label": null, "type": "binary", "dtype": "string", "missing": 0, "min": null, "max": null, "mean": null, "levels": ["no", "yes"], "ordered": false, "value_labels": null, "problem": null}]}');
INSERT INTO "datasets" VALUES(2,'ds_a608cd3892ac0c8ea4512b6c',NULL,'60294e53605985aa272e609a72e977960326c345d004d39ac429f61cab81c828','2026-12-21 12:03:37.083702','00eb813cd793f92df0dd44a103f2c553c43c3963ab343cf0bec779f95840b86d',10632,'datasets/ds_a608cd3892ac0c8ea4512b6c.parquet','{"name": "upload", "rows": 268, "source": {"format": "csv", "compression": null, "sheet": null, "encoding": "utf-8", "delimiter": ",", "decimal": ".", "header": 1}, "warnings": [], "columns": [{"name": "patient", "label": null, "type": "identifier", "dtype": "string", "missing": 0, "min": null, "max": null, "mean": null, "levels": null, "ordered": false, "value_labels": null, "problem": null}, {"name": "day", "label": null, "type": "integer", "dtype": "int64", "missing": 0, "min": 0, "max": 90, "mean": 34.08955223880597, "levels": null, "ordered": false, "value_labels": null, "problem": null}, {"name": "age", "label": null, "type": "integer", "dtype": "int64", "missing": 0, "min": 38, "max": 77, "mean": 59.58582089552239, "levels": null, "ordered": false, "value_labels": null, "problem": null}, {"name": "arm", "label": null, "type": "binary", "dtype": "string", "missing": 0, "min": null, "max": null, "mean": null, "levels": ["control", "drug"], "ordered": false, "value_labels": null, "problem": null}, {"name": "marker", "label": null, "type": "continuous", "dtype": "float64", "missing": 0, "min": -3.87, "max": 2.82, "mean": -0.36425373134328354, "levels": null, "ordered": false, "value_labels": null, "problem": null}, {"name": "score", "label": null, "type": "continuous", "dtype": "float64", "missing": 0, "min": 5.09, "max": 13.07, "mean": 9.459701492537315, "levels": null, "ordered": false, "value_labels": null, "problem": null}, {"name": "stop", "label": null, "type": "integer", "dtype": "int64", "missing": 0, "min": 4, "max": 120, "mean": 63.305970149253724, "levels": null, "ordered": false, "value_labels": null, "problem": null}, {"name": "status", "label": null, "type": "categorical", "dtype": "string", "missing": 0, "min": null, "max": null, "mean": null, "levels": ["alive", "died", "transplant", "withdrew"], "ordered": false, "value_labels": null, "problem": null}]}');
CREATE TABLE installation (
	id TEXT NOT NULL, 
	CONSTRAINT pk_installation PRIMARY KEY (id)
);
INSERT INTO "installation" VALUES('590a3f97a9b34a1f');
CREATE TABLE jobs (
	position INTEGER NOT NULL, 
	id TEXT NOT NULL, 
	idempotency_key TEXT, 
	fingerprint TEXT NOT NULL, 
	created_at DATETIME NOT NULL, 
	kind TEXT NOT NULL, 
	state TEXT NOT NULL, 
	progress DOUBLE NOT NULL, 
	stage TEXT NOT NULL, 
	attempt INTEGER NOT NULL, 
	attempts_lost INTEGER NOT NULL, 
	"key" TEXT, 
	request_id TEXT, 
	dataset TEXT, 
	request JSON NOT NULL, 
	result JSON, 
	error JSON, 
	lease_expires DOUBLE, 
	published DOUBLE, 
	started_at DATETIME, 
	finished_at DATETIME, 
	CONSTRAINT pk_jobs PRIMARY KEY (position), 
	CONSTRAINT uq_jobs_id UNIQUE (id), 
	CONSTRAINT uq_jobs_idempotency_key UNIQUE (idempotency_key)
);
INSERT INTO "jobs" VALUES(1,'job_9eba7659a3e129301705e2dc',NULL,'5293ca4707f862d5d75a1648de4d6d76beae7ba5fdd9582dc3a733acb381fd96','2026-12-21 12:03:32.178542','fit','succeeded',1.0,'done',1,0,'key_e080e5367ff9','req_a449fcecc611621f','ds_f1c45c22dff41eeb39b8c23c','{"dataset": "ds_f1c45c22dff41eeb39b8c23c", "model": "trial", "study": {"treatments": ["x"], "outcomes": ["y", "cured"], "covariates": ["z", "sex", "weight"], "modifiers": ["sex"]}, "training": {"max_steps": 20}}','{"model": "trial@1"}',NULL,1.79785464235901713369e+09,1.79785461230900740618e+09,'2026-12-21 12:03:32.348890','2026-12-21 12:03:35.161668');
INSERT INTO "jobs" VALUES(2,'job_17d003d6f636107666c2e32e',NULL,'5293ca4707f862d5d75a1648de4d6d76beae7ba5fdd9582dc3a733acb381fd96','2026-12-21 12:03:35.374144','fit','succeeded',1.0,'done',1,0,'key_e080e5367ff9','req_3ffc5899fb63e542','ds_f1c45c22dff41eeb39b8c23c','{"dataset": "ds_f1c45c22dff41eeb39b8c23c", "model": "trial", "study": {"treatments": ["x"], "outcomes": ["y", "cured"], "covariates": ["z", "sex", "weight"], "modifiers": ["sex"]}, "training": {"max_steps": 20}}','{"model": "trial@2"}',NULL,1.79785464551699638363e+09,1.79785461540100431447e+09,'2026-12-21 12:03:35.516467','2026-12-21 12:03:36.810116');
INSERT INTO "jobs" VALUES(3,'job_b259e2201979be748dd47079',NULL,'53f9aac5e4797accc99dfeb0c835f7c990927abab8fe67c3589a17e41b333574','2026-12-21 12:03:37.127279','fit','succeeded',1.0,'done',1,0,'key_e080e5367ff9','req_fdedbccbe06e0d58','ds_a608cd3892ac0c8ea4512b6c','{"dataset": "ds_a608cd3892ac0c8ea4512b6c", "model": "ward", "study": {"treatments": ["arm"], "outcomes": ["score"], "covariates": ["age", "marker"], "subject": "patient", "visit": "day", "visits": [0.0, 30.0, 60.0, 90.0], "event": {"status": "status", "value": "died", "time": "stop", "competing": ["transplant"]}}, "training": {"max_steps": 20}}','{"model": "ward@1"}',NULL,1797854647.23302,1.79785461714599585528e+09,'2026-12-21 12:03:37.232486','2026-12-21 12:03:39.417868');
INSERT INTO "jobs" VALUES(4,'job_a9f17165ef4cc43f217b825b',NULL,'8d1b464c3bb9e5cfb2b84947f49d5423f9f9ddb5abf599bc2d8845cce458515b','2026-12-21 12:03:39.694970','derive','succeeded',1.0,'done',1,0,'key_e080e5367ff9','req_ea4513bfb6442e2b',NULL,'{"model": "chosen", "margin": {"status": {"measure": "hazard_ratio", "value": 0.8}}, "dependence": {"correlations": {"age": 0.2}}, "parent": "ward@1"}','{"model": "chosen@1"}',NULL,1.79785465483599638933e+09,1.79785461972799754139e+09,'2026-12-21 12:03:39.762964','2026-12-21 12:03:49.331817');
INSERT INTO "jobs" VALUES(5,'job_276ceb5584a2ce36c8874d09',NULL,'36ce839566e966d1425bf9ff81549925041b29dd2c8807707c89e79f1bb8773d','2026-12-21 12:03:50.060416','fit','succeeded',1.0,'done',1,0,'key_e080e5367ff9','req_37e2d6607e88d80c','ds_f1c45c22dff41eeb39b8c23c','{"dataset": "ds_f1c45c22dff41eeb39b8c23c", "model": "private", "study": {"treatments": ["x"], "outcomes": ["y", "cured"], "covariates": ["z", "sex", "weight"], "modifiers": ["sex"]}, "privacy": {"epsilon": 4.0, "delta": 1e-06, "domain": {"x": {"levels": [0, 1]}, "y": {"min": -10.0, "max": 10.0}, "cured": {"levels": ["no", "yes"]}, "z": {"min": -5.0, "max": 5.0}, "sex": {"levels": ["M", "F"]}, "weight": {"min": 30.0, "max": 150.0, "decimals": 1, "nullable": true}}}}','{"model": "private@1"}',NULL,1.79785466017601966862e+09,1.79785463010899114605e+09,'2026-12-21 12:03:50.175434','2026-12-21 12:03:50.962037');
INSERT INTO "jobs" VALUES(6,'job_518f2413c48cc197bfd9cbbd',NULL,'eb3dcea38f8242608f1363366db4d206abc0a6eb19ee8027b63c267351bf7fb7','2026-12-21 12:03:51.617485','derive','succeeded',1.0,'done',1,0,'key_e080e5367ff9','req_c6a22b5f5a7ba590','ds_f1c45c22dff41eeb39b8c23c','{"model": "partly", "privacy": {"epsilon": 4.0, "delta": 1e-06, "generator": "tree", "domain": {"x": {"levels": [0, 1]}, "y": {"min": -10.0, "max": 10.0}, "cured": {"levels": ["no", "yes"]}, "z": {"min": -5.0, "max": 5.0}, "sex": {"levels": ["M", "F"]}, "weight": {"min": 30.0, "max": 150.0, "decimals": 1, "nullable": true}}}, "parent": "trial@1", "dataset": "ds_f1c45c22dff41eeb39b8c23c"}','{"model": "partly@1"}',NULL,1.79785466170198202128e+09,1.79785463165301823617e+09,'2026-12-21 12:03:51.700948','2026-12-21 12:03:53.942525');
CREATE TABLE models (
	name TEXT NOT NULL, 
	last_version INTEGER NOT NULL, 
	CONSTRAINT pk_models PRIMARY KEY (name)
);
INSERT INTO "models" VALUES('trial',2);
INSERT INTO "models" VALUES('ward',1);
INSERT INTO "models" VALUES('chosen',1);
INSERT INTO "models" VALUES('private',1);
INSERT INTO "models" VALUES('partly',1);
CREATE TABLE reports (
	name TEXT NOT NULL, 
	version INTEGER NOT NULL, 
	job TEXT NOT NULL, 
	tried TEXT, 
	content JSON, 
	CONSTRAINT pk_reports PRIMARY KEY (name, version), 
	CONSTRAINT fk_reports_name FOREIGN KEY(name, version) REFERENCES versions (name, version)
);
CREATE TABLE versions (
	name TEXT NOT NULL, 
	version INTEGER NOT NULL, 
	blob TEXT NOT NULL, 
	sha256 TEXT NOT NULL, 
	privacy_scope TEXT NOT NULL, 
	idempotency_key TEXT, 
	fingerprint TEXT, 
	description JSON NOT NULL, 
	created_at DATETIME NOT NULL, 
	CONSTRAINT pk_versions PRIMARY KEY (name, version), 
	CONSTRAINT fk_versions_name FOREIGN KEY(name) REFERENCES models (name), 
	CONSTRAINT uq_versions_blob UNIQUE (blob), 
	CONSTRAINT uq_versions_idempotency_key UNIQUE (idempotency_key)
);
INSERT INTO "versions" VALUES('trial',1,'models/job_9eba7659a3e129301705e2dc-1.zip','5cd2c89c275207bc65eee584f9bbfa6ce656dcf0ec44508ceb7f36d40242b924','none',NULL,NULL,'{"description": null, "study": {"treatments": ["x"], "outcomes": ["y", "cured"], "covariates": ["z", "sex", "weight"], "modifiers": ["sex"], "early_treatments": [], "baseline": ["z", "sex", "weight"], "subject": null, "visit": null, "visits": null, "event": null, "reference": {"x": 0, "cured": "no"}, "types": {"z": "continuous", "x": "binary", "y": "continuous", "sex": "binary", "weight": "continuous", "cured": "binary"}, "levels": {}, "where": null}, "privacy": {"scope": "none", "epsilon": null, "delta": null, "rho": null, "generator": null, "domain": null, "statement": "Nothing that this version returns has a privacy guarantee."}, "warnings": [], "lineage": {"dataset": "ds_f1c45c22dff41eeb39b8c23c", "dataset_sha256": "05d49efde4f4c74f84650d573cb1ea6ba843190e52acb901484af13b4b7ba3d7", "study": {"treatments": ["x"], "outcomes": ["y", "cured"], "covariates": ["z", "sex", "weight"], "modifiers": ["sex"], "early_treatments": [], "baseline": null, "subject": null, "visit": null, "visits": null, "event": null, "reference": {}, "types": {}, "levels": {}, "where": null}, "parent": null, "job": "job_9eba7659a3e129301705e2dc", "seed": 0, "settings": {"margin_form": "flexible", "max_steps": 20}, "device": "cpu", "release": "0.1.0", "subjects_used": 120, "subjects_dropped": 0, "steps": [], "imported": null}}','2026-12-21 12:03:35.163332');
INSERT INTO "versions" VALUES('chosen',1,'models/job_a9f17165ef4cc43f217b825b-1.zip','bbabbfc9ef3938714da35604464244bf6a6c53bb7ca710bfbed1960be89ab4bd','none',NULL,NULL,'{"description": null, "study": {"treatments": ["arm"], "outcomes": ["score"], "covariates": ["age", "marker"], "modifiers": [], "early_treatments": [], "baseline": ["age"], "subject": "patient", "visit": "day", "visits": [0.0, 30.0, 60.0, 90.0], "event": {"status": "status", "value": "died", "time": "stop", "competing": ["transplant"]}, "reference": {"arm": "control"}, "types": {"patient": "identifier", "day": "integer", "age": "integer", "arm": "binary", "marker": "continuous", "score": "continuous", "stop": "integer", "status": "categorical"}, "levels": {}, "where": null}, "privacy": {"scope": "none", "epsilon": null, "delta": null, "rho": null, "generator": null, "domain": null, "statement": "Nothing that this version returns has a privacy guarantee."}, "warnings": [], "lineage": {"dataset": "ds_a608cd3892ac0c8ea4512b6c", "dataset_sha256": "00eb813cd793f92df0dd44a103f2c553c43c3963ab343cf0bec779f95840b86d", "study": {"treatments": ["arm"], "outcomes": ["score"], "covariates": ["age", "marker"], "modifiers": [], "early_treatments": [], "baseline": null, "subject": "patient", "visit": "day", "visits": [0.0, 30.0, 60.0, 90.0], "event": {"status": "status", "value": "died", "time": "stop", "competing": ["transplant"]}, "reference": {}, "types": {}, "levels": {}, "where": null}, "parent": "ward@1", "job": "job_b259e2201979be748dd47079", "seed": 0, "settings": {"margin_form": "flexible", "max_steps": 20}, "device": "cpu", "release": "0.1.0", "subjects_used": 100, "subjects_dropped": 0, "steps": [{"parent": "ward@1", "parent_sha256": "cbcfcdb5a277e5657322dec19e9c047a52b93d8e8c7702697f243ec7fc58fea6", "changes": {"margin": {"status": {"measure": "hazard_ratio", "value": 0.8}}, "dependence": {"correlations": {"age": 0.2}}}, "population_sha256": null, "seed": 0, "job": "job_a9f17165ef4cc43f217b825b", "release": "0.1.0"}], "imported": null}}','2026-12-21 12:03:49.333312');
INSERT INTO "versions" VALUES('private',1,'models/job_276ceb5584a2ce36c8874d09-1.zip','846d0e3be48b28da1a1a979d362087e70b6be7a38271560cabc83f653a5c30d4','full',NULL,NULL,'{"description": null, "study": {"treatments": ["x"], "outcomes": ["y", "cured"], "covariates": ["z", "sex", "weight"], "modifiers": ["sex"], "early_treatments": [], "baseline": ["z", "sex", "weight"], "subject": null, "visit": null, "visits": null, "event": null, "reference": {"x": 0, "cured": "no"}, "types": {"z": "continuous", "x": "binary", "y": "continuous", "sex": "binary", "weight": "continuous", "cured": "binary"}, "levels": {}, "where": null}, "privacy": {"scope": "full", "epsilon": 4.0, "delta": 1e-06, "rho": 0.31106495494071623, "generator": "neural", "domain": {"x": {"min": null, "max": null, "levels": [0, 1], "type": null, "decimals": null, "nullable": false, "varies": true}, "y": {"min": -10.0, "max": 10.0, "levels": null, "type": null, "decimals": null, "nullable": false, "varies": true}, "cured": {"min": null, "max": null, "levels": ["no", "yes"], "type": null, "decimals": null, "nullable": false, "varies": true}, "z": {"min": -5.0, "max": 5.0, "levels": null, "type": null, "decimals": null, "nullable": false, "varies": true}, "sex": {"min": null, "max": null, "levels": ["M", "F"], "type": null, "decimals": null, "nullable": false, "varies": true}, "weight": {"min": 30.0, "max": 150.0, "levels": null, "type": null, "decimals": 1, "nullable": true, "varies": true}}, "statement": "Everything that this version returns is differentially private for each subject: samples, margins, effects, metadata and the archive. The study and the declared domain are taken as public, and the quality report is not protected."}, "warnings": [{"code": "privacy_noise_large", "detail": "Subjects times epsilon is under about 2,000, so noise outweighs much of the data. Associations and effects shrink, and may be far off. Use more subjects, fewer columns or a larger epsilon."}], "lineage": {"dataset": null, "dataset_sha256": null, "study": {"treatments": ["x"], "outcomes": ["y", "cured"], "covariates": ["z", "sex", "weight"], "modifiers": ["sex"], "early_treatments": [], "baseline": null, "subject": null, "visit": null, "visits": null, "event": null, "reference": {}, "types": {}, "levels": {}, "where": null}, "parent": null, "job": "job_276ceb5584a2ce36c8874d09", "seed": 0, "settings": {"margin_form": "flexible", "max_steps": 4000}, "device": "cpu", "release": "0.1.0", "subjects_used": null, "subjects_dropped": null, "steps": [], "imported": null}}','2026-12-21 12:03:50.962671');
INSERT INTO "versions" VALUES('partly',1,'models/job_518f2413c48cc197bfd9cbbd-1.zip','8434f21f337326f2e55d2e5dba023fb2416ee3e70960058732fa45c4edd0f1be','covariates_only',NULL,NULL,'{"description": null, "study": {"treatments": ["x"], "outcomes": ["y", "cured"], "covariates": ["z", "sex", "weight"], "modifiers": ["sex"], "early_treatments": [], "baseline": ["z", "sex", "weight"], "subject": null, "visit": null, "visits": null, "event": null, "reference": {"x": 0, "cured": "no"}, "types": {"z": "continuous", "x": "binary", "y": "continuous", "sex": "binary", "weight": "continuous", "cured": "binary"}, "levels": {}, "where": null}, "privacy": {"scope": "covariates_only", "epsilon": 4.0, "delta": 1e-06, "rho": 0.31106495494071623, "generator": "tree", "domain": {"x": {"min": null, "max": null, "levels": [0, 1], "type": null, "decimals": null, "nullable": false, "varies": true}, "y": {"min": -10.0, "max": 10.0, "levels": null, "type": null, "decimals": null, "nullable": false, "varies": true}, "cured": {"min": null, "max": null, "levels": ["no", "yes"], "type": null, "decimals": null, "nullable": false, "varies": true}, "z": {"min": -5.0, "max": 5.0, "levels": null, "type": null, "decimals": null, "nullable": false, "varies": true}, "sex": {"min": null, "max": null, "levels": ["M", "F"], "type": null, "decimals": null, "nullable": false, "varies": true}, "weight": {"min": 30.0, "max": 150.0, "levels": null, "type": null, "decimals": 1, "nullable": true, "varies": true}}, "statement": "Only covariate and treatment columns, released without outcomes, are differentially private. Outcomes, effects, metadata and the archive are not, so the dataset as a whole is not private."}, "warnings": [{"code": "outcomes_not_private", "detail": "Only covariate and treatment columns, released without outcomes, are differentially private. Outcomes, effects, metadata and the archive are not, so the dataset as a whole is not private."}, {"code": "privacy_noise_large", "detail": "Subjects times epsilon is under about 2,000, so noise outweighs much of the data. Associations and effects shrink, and may be far off. Use more subjects, fewer columns or a larger epsilon."}], "lineage": {"dataset": "ds_f1c45c22dff41eeb39b8c23c", "dataset_sha256": "05d49efde4f4c74f84650d573cb1ea6ba843190e52acb901484af13b4b7ba3d7", "study": {"treatments": ["x"], "outcomes": ["y", "cured"], "covariates": ["z", "sex", "weight"], "modifiers": ["sex"], "early_treatments": [], "baseline": null, "subject": null, "visit": null, "visits": null, "event": null, "reference": {}, "types": {}, "levels": {}, "where": null}, "parent": "trial@1", "job": "job_9eba7659a3e129301705e2dc", "seed": 0, "settings": {"margin_form": "flexible", "max_steps": 20}, "device": "cpu", "release": "0.1.0", "subjects_used": 120, "subjects_dropped": 0, "steps": [{"parent": "trial@1", "parent_sha256": "5cd2c89c275207bc65eee584f9bbfa6ce656dcf0ec44508ceb7f36d40242b924", "changes": {"privacy": {"epsilon": 4.0, "delta": 1e-06, "generator": "tree", "domain": {"x": {"levels": [0, 1]}, "y": {"min": -10.0, "max": 10.0}, "cured": {"levels": ["no", "yes"]}, "z": {"min": -5.0, "max": 5.0}, "sex": {"levels": ["M", "F"]}, "weight": {"min": 30.0, "max": 150.0, "decimals": 1, "nullable": true}}}}, "population_sha256": null, "seed": 0, "job": "job_518f2413c48cc197bfd9cbbd", "release": "0.1.0"}], "imported": null}}','2026-12-21 12:03:53.943225');
CREATE TABLE workers (
	id TEXT NOT NULL, 
	queue TEXT NOT NULL, 
	slots INTEGER NOT NULL, 
	alive_until DOUBLE NOT NULL, 
	CONSTRAINT pk_workers PRIMARY KEY (id, queue)
);
CREATE INDEX ix_datasets_sha256 ON datasets (sha256);
CREATE INDEX ix_jobs_state ON jobs (state);
CREATE INDEX ix_charges_sha256 ON charges (sha256);
CREATE INDEX ix_audit_action ON audit (action);
CREATE INDEX ix_audit_key ON audit ("key");
CREATE INDEX ix_audit_target ON audit (target);
COMMIT;
