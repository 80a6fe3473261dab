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
INSERT INTO "api_keys" VALUES('key_f2cbd0dab600','02be977d724e989a0434be6406ddc4ab93e9df3184c6882be60c7bbc1dbc2eca','curator','fixture','2026-12-21 10:41:39.455048',NULL);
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
INSERT INTO "audit" VALUES(1,'2026-12-21 10:41:39.453144','create_key',NULL,NULL,NULL,NULL,'key_f2cbd0dab600',NULL,'{"role": "curator"}');
INSERT INTO "audit" VALUES(2,'2026-12-21 10:41:39.529419','upload','key_f2cbd0dab600','curator','req_a6c8a5bdd87f3ee4','POST /v1/datasets','ds_1c18aa9e7b8473ffaeb093b3',201,'{}');
INSERT INTO "audit" VALUES(3,'2026-12-21 10:41:40.908495','fit','key_f2cbd0dab600','curator','req_3d638f75eb61ea1b','POST /v1/fits','job_982ba1e8e5c0f42ed8b372b0',202,'{}');
INSERT INTO "audit" VALUES(4,'2026-12-21 10:41:44.683681','fit','key_f2cbd0dab600','curator','req_dafed3238d1e39a3','POST /v1/fits','job_8c17984695c5f169b3a955d0',202,'{}');
INSERT INTO "audit" VALUES(5,'2026-12-21 10:41:46.782609','set_alias','key_f2cbd0dab600','curator','req_7aefbcb46e75fb2f','PUT /v1/models/trial/aliases/stable',NULL,200,'{}');
INSERT INTO "audit" VALUES(6,'2026-12-21 10:41:46.823110','upload','key_f2cbd0dab600','curator','req_d10fe39ba317b9d1','POST /v1/datasets','ds_e96c01a6acb3ab965194f354',201,'{}');
INSERT INTO "audit" VALUES(7,'2026-12-21 10:41:46.928659','fit','key_f2cbd0dab600','curator','req_37afe3c86dbaf785','POST /v1/fits','job_c4f8e9683d84a8e1fcac74f5',202,'{}');
INSERT INTO "audit" VALUES(8,'2026-12-21 10:41:50.025141','derive','key_f2cbd0dab600','curator','req_84fffff9ae407ca9','POST /v1/models/ward@1/derive','job_42b1e174bae3612a883fc2e9',202,'{}');
INSERT INTO "audit" VALUES(9,'2026-12-21 10:42:06.392440','delete_version','key_f2cbd0dab600','curator','req_0e47604cf693d65d','DELETE /v1/models/trial@2',NULL,204,'{}');
INSERT INTO "audit" VALUES(10,'2026-12-21 10:42:06.450651','delete_version','key_f2cbd0dab600','curator','req_900f6d4b0bb9284f','DELETE /v1/models/ward@1',NULL,204,'{}');
INSERT INTO "audit" VALUES(11,'2026-12-21 10:42:06.488506','export','key_f2cbd0dab600','curator','req_7fe84850f4201c61','GET /v1/models/chosen@1/archive','chosen@1',200,'{}');
CREATE TABLE budgets (
	sha256 TEXT NOT NULL, 
	epsilon DOUBLE NOT NULL, 
	delta DOUBLE NOT NULL, 
	rho DOUBLE NOT NULL, 
	CONSTRAINT pk_budgets PRIMARY KEY (sha256)
);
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
INSERT INTO "datasets" VALUES(1,'ds_1c18aa9e7b8473ffaeb093b3',NULL,'b325b30fb3a39fb88a80d962f71bebe675979587ea58204e8da805a9693e2f87','2026-12-21 10:41:40.878308','05d49efde4f4c74f84650d573cb1ea6ba843190e52acb901484af13b4b7ba3d7',5707,'datasets/ds_1c18aa9e7b8473ffaeb093b3.parquet','{"name": "simulated.csv", "rows": 120, "source": {"format": "csv", "compression": null, "sheet": null, "encoding": "utf-8", "delimiter": ",", "decimal": ".", "header": 1}, "warnings": [], "columns": [{"name": "z", "label": null, "type": "continuous", "dtype": "float64", "missing": 0, "min": -2.33, "max": 2, "mean": 0.08083333333333333, "levels": null, "ordered": false, "value_labels": null, "problem": null}, {"name": "x", "label": null, "type": "binary", "dtype": "int64", "missing": 0, "min": null, "max": null, "mean": null, "levels": [0, 1], "ordered": false, "value_labels": null, "problem": null}, {"name": "y", "label": null, "type": "continuous", "dtype": "float64", "missing": 0, "min": -3.1324874889033443, "max": 4.882564856272215, "mean": 0.45414987084047975, "levels": null, "ordered": false, "value_labels": null, "problem": null}, {"name": "sex", "label": null, "type": "binary", "dtype": "string", "missing": 0, "min": null, "max": null, "mean": null, "levels": ["F", "M"], "ordered": false, "value_labels": null, "problem": null}, {"name": "weight", "label": null, "type": "continuous", "dtype": "float64", "missing": 20, "min": 49.472280192900726, "max": 89.11425306334968, "mean": 69.6387691159726, "levels": null, "ordered": false, "value_labels": null, "problem": null}, {"name": "cured", "label": null, "type": "binary", "dtype": "string", "missing": 0, "min": null, "max": null, "mean": null, "levels": ["no", "yes"], "ordered": false, "value_labels": null, "problem": null}]}');
INSERT INTO "datasets" VALUES(2,'ds_e96c01a6acb3ab965194f354',NULL,'60294e53605985aa272e609a72e977960326c345d004d39ac429f61cab81c828','2026-12-21 10:41:46.912578','00eb813cd793f92df0dd44a103f2c553c43c3963ab343cf0bec779f95840b86d',10632,'datasets/ds_e96c01a6acb3ab965194f354.parquet','{"name": "upload", "rows": 268, "source": {"format": "csv", "compression": null, "sheet": null, "encoding": "utf-8", "delimiter": ",", "decimal": ".", "header": 1}, "warnings": [], "columns": [{"name": "patient", "label": null, "type": "identifier", "dtype": "string", "missing": 0, "min": null, "max": null, "mean": null, "levels": null, "ordered": false, "value_labels": null, "problem": null}, {"name": "day", "label": null, "type": "integer", "dtype": "int64", "missing": 0, "min": 0, "max": 90, "mean": 34.08955223880597, "levels": null, "ordered": false, "value_labels": null, "problem": null}, {"name": "age", "label": null, "type": "integer", "dtype": "int64", "missing": 0, "min": 38, "max": 77, "mean": 59.58582089552239, "levels": null, "ordered": false, "value_labels": null, "problem": null}, {"name": "arm", "label": null, "type": "binary", "dtype": "string", "missing": 0, "min": null, "max": null, "mean": null, "levels": ["control", "drug"], "ordered": false, "value_labels": null, "problem": null}, {"name": "marker", "label": null, "type": "continuous", "dtype": "float64", "missing": 0, "min": -3.87, "max": 2.82, "mean": -0.36425373134328354, "levels": null, "ordered": false, "value_labels": null, "problem": null}, {"name": "score", "label": null, "type": "continuous", "dtype": "float64", "missing": 0, "min": 5.09, "max": 13.07, "mean": 9.459701492537315, "levels": null, "ordered": false, "value_labels": null, "problem": null}, {"name": "stop", "label": null, "type": "integer", "dtype": "int64", "missing": 0, "min": 4, "max": 120, "mean": 63.305970149253724, "levels": null, "ordered": false, "value_labels": null, "problem": null}, {"name": "status", "label": null, "type": "categorical", "dtype": "string", "missing": 0, "min": null, "max": null, "mean": null, "levels": ["alive", "died", "transplant", "withdrew"], "ordered": false, "value_labels": null, "problem": null}]}');
CREATE TABLE installation (
	id TEXT NOT NULL, 
	CONSTRAINT pk_installation PRIMARY KEY (id)
);
INSERT INTO "installation" VALUES('3a1d1e1e9db0beaf');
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
INSERT INTO "jobs" VALUES(1,'job_982ba1e8e5c0f42ed8b372b0',NULL,'34d82696a565b5b047adaf55261da2de8c0cb90b85f1266053bf28e8cbc0123d','2026-12-21 10:41:40.949353','fit','succeeded',1.0,'done',1,0,'key_f2cbd0dab600','req_3d638f75eb61ea1b','ds_1c18aa9e7b8473ffaeb093b3','{"dataset": "ds_1c18aa9e7b8473ffaeb093b3", "model": "trial", "study": {"treatments": ["x"], "outcomes": ["y", "cured"], "covariates": ["z", "sex", "weight"], "modifiers": ["sex"]}, "training": {"max_steps": 20}}','{"model": "trial@1"}',NULL,1.79784973112200689316e+09,1797849701.038,'2026-12-21 10:41:41.112948','2026-12-21 10:41:44.576461');
INSERT INTO "jobs" VALUES(2,'job_8c17984695c5f169b3a955d0',NULL,'34d82696a565b5b047adaf55261da2de8c0cb90b85f1266053bf28e8cbc0123d','2026-12-21 10:41:44.701917','fit','succeeded',1.0,'done',1,0,'key_f2cbd0dab600','req_dafed3238d1e39a3','ds_1c18aa9e7b8473ffaeb093b3','{"dataset": "ds_1c18aa9e7b8473ffaeb093b3", "model": "trial", "study": {"treatments": ["x"], "outcomes": ["y", "cured"], "covariates": ["z", "sex", "weight"], "modifiers": ["sex"]}, "training": {"max_steps": 20}}','{"model": "trial@2"}',NULL,1.7978497348170180321e+09,1.79784970473699426646e+09,'2026-12-21 10:41:44.816609','2026-12-21 10:41:46.673836');
INSERT INTO "jobs" VALUES(3,'job_c4f8e9683d84a8e1fcac74f5',NULL,'d62ce8c7b394a3557bbf0056818a65154e412daa7011fcf87ad381e7eeac8e63','2026-12-21 10:41:46.975282','fit','succeeded',1.0,'done',1,0,'key_f2cbd0dab600','req_37afe3c86dbaf785','ds_e96c01a6acb3ab965194f354','{"dataset": "ds_e96c01a6acb3ab965194f354", "model": "ward", "study": {"treatments": ["arm"], "outcomes": ["score"], "covariates": ["age", "marker"], "subject": "patient", "visit": "day", "visits": [0.0, 30.0, 60.0, 90.0], "event": {"status": "status", "value": "died", "time": "stop", "competing": ["transplant"]}}, "training": {"max_steps": 20}}','{"model": "ward@1"}',NULL,1.79784973708701157572e+09,1.79784970701700592046e+09,'2026-12-21 10:41:47.085988','2026-12-21 10:41:49.989591');
INSERT INTO "jobs" VALUES(4,'job_42b1e174bae3612a883fc2e9',NULL,'8d1b464c3bb9e5cfb2b84947f49d5423f9f9ddb5abf599bc2d8845cce458515b','2026-12-21 10:41:50.153310','derive','succeeded',1.0,'done',1,0,'key_f2cbd0dab600','req_84fffff9ae407ca9',NULL,'{"model": "chosen", "margin": {"status": {"measure": "hazard_ratio", "value": 0.8}}, "dependence": {"correlations": {"age": 0.2}}, "parent": "ward@1"}','{"model": "chosen@1"}',NULL,1.79784975550099349016e+09,1.79784971019699287408e+09,'2026-12-21 10:41:50.308804','2026-12-21 10:42:06.192640');
CREATE TABLE models (
	name TEXT NOT NULL, 
	last_version INTEGER NOT NULL, 
	CONSTRAINT pk_models PRIMARY KEY (name)
);
INSERT INTO "models" VALUES('trial',2);
INSERT INTO "models" VALUES('ward',1);
INSERT INTO "models" VALUES('chosen',1);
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
INSERT INTO "versions" VALUES('trial',1,'models/job_982ba1e8e5c0f42ed8b372b0-1.zip','9d132f41d1c961a48f1fc80f1bcec390b965b9f013a7f55958da60a6561a48ca','none',NULL,NULL,'{"description": null, "study": {"treatments": ["x"], "outcomes": ["y", "cured"], "covariates": ["z", "sex", "weight"], "modifiers": ["sex"], "early_treatments": [], "baseline": ["z", "sex", "weight"], "subject": null, "visit": null, "visits": null, "event": null, "reference": {"x": 0, "cured": "no"}, "types": {"z": "continuous", "x": "binary", "y": "continuous", "sex": "binary", "weight": "continuous", "cured": "binary"}, "levels": {}, "where": null}, "privacy": {"scope": "none", "epsilon": null, "delta": null, "rho": null, "generator": null, "domain": null, "statement": "Nothing that this version returns has a privacy guarantee."}, "warnings": [], "lineage": {"dataset": "ds_1c18aa9e7b8473ffaeb093b3", "dataset_sha256": "05d49efde4f4c74f84650d573cb1ea6ba843190e52acb901484af13b4b7ba3d7", "study": {"treatments": ["x"], "outcomes": ["y", "cured"], "covariates": ["z", "sex", "weight"], "modifiers": ["sex"], "early_treatments": [], "baseline": null, "subject": null, "visit": null, "visits": null, "event": null, "reference": {}, "types": {}, "levels": {}, "where": null}, "parent": null, "job": "job_982ba1e8e5c0f42ed8b372b0", "seed": 0, "settings": {"margin_form": "flexible", "max_steps": 20}, "device": "cpu", "release": "0.1.0", "subjects_used": 120, "subjects_dropped": 0, "steps": [], "imported": null}}','2026-12-21 10:41:44.578636');
INSERT INTO "versions" VALUES('chosen',1,'models/job_42b1e174bae3612a883fc2e9-1.zip','0a197e030680e50f91daec39d6c69ba9604d93e41efa2385805bbe794d3eaae2','none',NULL,NULL,'{"description": null, "study": {"treatments": ["arm"], "outcomes": ["score"], "covariates": ["age", "marker"], "modifiers": [], "early_treatments": [], "baseline": ["age"], "subject": "patient", "visit": "day", "visits": [0.0, 30.0, 60.0, 90.0], "event": {"status": "status", "value": "died", "time": "stop", "competing": ["transplant"]}, "reference": {"arm": "control"}, "types": {"patient": "identifier", "day": "integer", "age": "integer", "arm": "binary", "marker": "continuous", "score": "continuous", "stop": "integer", "status": "categorical"}, "levels": {}, "where": null}, "privacy": {"scope": "none", "epsilon": null, "delta": null, "rho": null, "generator": null, "domain": null, "statement": "Nothing that this version returns has a privacy guarantee."}, "warnings": [], "lineage": {"dataset": "ds_e96c01a6acb3ab965194f354", "dataset_sha256": "00eb813cd793f92df0dd44a103f2c553c43c3963ab343cf0bec779f95840b86d", "study": {"treatments": ["arm"], "outcomes": ["score"], "covariates": ["age", "marker"], "modifiers": [], "early_treatments": [], "baseline": null, "subject": "patient", "visit": "day", "visits": [0.0, 30.0, 60.0, 90.0], "event": {"status": "status", "value": "died", "time": "stop", "competing": ["transplant"]}, "reference": {}, "types": {}, "levels": {}, "where": null}, "parent": "ward@1", "job": "job_c4f8e9683d84a8e1fcac74f5", "seed": 0, "settings": {"margin_form": "flexible", "max_steps": 20}, "device": "cpu", "release": "0.1.0", "subjects_used": 100, "subjects_dropped": 0, "steps": [{"parent": "ward@1", "parent_sha256": "5eb8b6f2ae021b902b2a632de3b0bc92e7f7909c4860332d0de04cec43dc7563", "changes": {"margin": {"status": {"measure": "hazard_ratio", "value": 0.8}}, "dependence": {"correlations": {"age": 0.2}}}, "population_sha256": null, "seed": 0, "job": "job_42b1e174bae3612a883fc2e9", "release": "0.1.0"}], "imported": null}}','2026-12-21 10:42:06.195411');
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
