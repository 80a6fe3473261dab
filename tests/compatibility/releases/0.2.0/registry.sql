BEGIN TRANSACTION;
CREATE TABLE alembic_version (
	version_num VARCHAR(32) NOT NULL, 
	CONSTRAINT alembic_version_pkc PRIMARY KEY (version_num)
);
INSERT INTO "alembic_version" VALUES('0002');
CREATE TABLE aliases (
	name TEXT NOT NULL, 
	alias TEXT NOT NULL, 
	version INTEGER NOT NULL, 
	CONSTRAINT pk_aliases PRIMARY KEY (name, alias), 
	CONSTRAINT fk_aliases_name FOREIGN KEY(name, version) REFERENCES versions (name, version)
);
INSERT INTO "aliases" VALUES('trial','stable',1);
CREATE TABLE answers (
	name TEXT NOT NULL, 
	version INTEGER NOT NULL, 
	question TEXT NOT NULL, 
	content TEXT NOT NULL, 
	created_at DATETIME NOT NULL, 
	CONSTRAINT pk_answers PRIMARY KEY (name, version, question), 
	CONSTRAINT fk_answers_name FOREIGN KEY(name, version) REFERENCES versions (name, version) ON DELETE CASCADE
);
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
INSERT INTO "api_keys" VALUES('key_2ce5b6c02690','02be977d724e989a0434be6406ddc4ab93e9df3184c6882be60c7bbc1dbc2eca','curator','fixture','2026-12-24 23:09:31.672056',NULL);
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
	details JSON NOT NULL, person TEXT, 
	CONSTRAINT pk_audit PRIMARY KEY (position)
);
INSERT INTO "audit" VALUES(1,'2026-12-24 23:09:31.666012','create_key',NULL,NULL,NULL,NULL,'key_2ce5b6c02690',NULL,'{"role": "curator"}',NULL);
INSERT INTO "audit" VALUES(2,'2026-12-24 23:09:31.745556','upload','key_2ce5b6c02690','curator','req_5d95d62bf6b47dc5','POST /v1/datasets','ds_1208a17c3b4dc483df92dec4',201,'{}',NULL);
INSERT INTO "audit" VALUES(3,'2026-12-24 23:09:32.964545','fit','key_2ce5b6c02690','curator','req_181e66079315eee5','POST /v1/fits','job_25d55c389a02e4f76bae551a',202,'{}',NULL);
INSERT INTO "audit" VALUES(4,'2026-12-24 23:09:37.482738','fit','key_2ce5b6c02690','curator','req_ad0018cbc2d3742d','POST /v1/fits','job_76dbfa6d72856f2772abd8b4',202,'{}',NULL);
INSERT INTO "audit" VALUES(5,'2026-12-24 23:09:39.141916','set_alias','key_2ce5b6c02690','curator','req_94185efbd3bb2f80','PUT /v1/models/trial/aliases/stable',NULL,200,'{}',NULL);
INSERT INTO "audit" VALUES(6,'2026-12-24 23:09:39.216298','upload','key_2ce5b6c02690','curator','req_c03130069dc36f9f','POST /v1/datasets','ds_d1c59bb8a713b43472cf97fc',201,'{}',NULL);
INSERT INTO "audit" VALUES(7,'2026-12-24 23:09:39.479729','fit','key_2ce5b6c02690','curator','req_100d2fb7dd9ff79a','POST /v1/fits','job_1c9ee9e5db5629349592212b',202,'{}',NULL);
INSERT INTO "audit" VALUES(8,'2026-12-24 23:09:41.176070','derive','key_2ce5b6c02690','curator','req_f6956933996294b0','POST /v1/models/ward@1/derive','job_e339cb54fb060208be9fc72d',202,'{}',NULL);
INSERT INTO "audit" VALUES(9,'2026-12-24 23:09:52.031733','set_budget','key_2ce5b6c02690','curator','req_55ab796256e283ce','PUT /v1/datasets/ds_1208a17c3b4dc483df92dec4/budget',NULL,200,'{"epsilon": 9.0, "delta": 1e-06}',NULL);
INSERT INTO "audit" VALUES(10,'2026-12-24 23:09:52.216705','fit','key_2ce5b6c02690','curator','req_49575a8d1835342a','POST /v1/fits','job_13a886f037b6d311e0663b40',202,'{}',NULL);
INSERT INTO "audit" VALUES(11,'2026-12-24 23:09:52.373145','charge','key_2ce5b6c02690',NULL,'req_49575a8d1835342a',NULL,'job_13a886f037b6d311e0663b40',NULL,'{"dataset": "ds_1208a17c3b4dc483df92dec4", "attempt": 1, "epsilon": 4.0, "delta": 1e-06, "rho": 0.31106495494071623}',NULL);
INSERT INTO "audit" VALUES(12,'2026-12-24 23:09:53.371799','derive','key_2ce5b6c02690','curator','req_399d651dc86e62ca','POST /v1/models/trial@1/derive','job_2bab7fb71e079514d84a2228',202,'{}',NULL);
INSERT INTO "audit" VALUES(13,'2026-12-24 23:09:53.817484','charge','key_2ce5b6c02690',NULL,'req_399d651dc86e62ca',NULL,'job_2bab7fb71e079514d84a2228',NULL,'{"dataset": "ds_1208a17c3b4dc483df92dec4", "attempt": 1, "epsilon": 4.0, "delta": 1e-06, "rho": 0.31106495494071623}',NULL);
INSERT INTO "audit" VALUES(14,'2026-12-24 23:09:55.146372','delete_version','key_2ce5b6c02690','curator','req_33ff40d2ad31533b','DELETE /v1/models/trial@2',NULL,204,'{}',NULL);
INSERT INTO "audit" VALUES(15,'2026-12-24 23:09:55.160111','delete_version','key_2ce5b6c02690','curator','req_6849565acb919fc8','DELETE /v1/models/ward@1',NULL,204,'{}',NULL);
INSERT INTO "audit" VALUES(16,'2026-12-24 23:09:55.168672','export','key_2ce5b6c02690','curator','req_b5f066badecb40c9','GET /v1/models/chosen@1/archive','chosen@1',200,'{}',NULL);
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
INSERT INTO "charges" VALUES(1,'05d49efde4f4c74f84650d573cb1ea6ba843190e52acb901484af13b4b7ba3d7','ds_1208a17c3b4dc483df92dec4','job_13a886f037b6d311e0663b40',1,4.0,1.0e-06,3.11064954940716231757e-01,'2026-12-24 23:09:52.374128');
INSERT INTO "charges" VALUES(2,'05d49efde4f4c74f84650d573cb1ea6ba843190e52acb901484af13b4b7ba3d7','ds_1208a17c3b4dc483df92dec4','job_2bab7fb71e079514d84a2228',1,4.0,1.0e-06,3.11064954940716231757e-01,'2026-12-24 23:09:53.817908');
CREATE TABLE datasets (
	position INTEGER NOT NULL, 
	id TEXT NOT NULL, 
	idempotency_key TEXT, 
	fingerprint TEXT NOT NULL, 
	created_at DATETIME NOT NULL, 
	sha256 TEXT NOT NULL, 
	size BIGINT NOT NULL, 
	blob TEXT NOT NULL, 
	description JSON NOT NULL, cells_blob TEXT, reading JSON, digest TEXT, 
	CONSTRAINT pk_datasets PRIMARY KEY (position), 
	CONSTRAINT uq_datasets_id UNIQUE (id), 
	CONSTRAINT uq_datasets_idempotency_key UNIQUE (idempotency_key)
);
INSERT INTO "datasets" VALUES(1,'ds_1208a17c3b4dc483df92dec4',NULL,'b325b30fb3a39fb88a80d962f71bebe675979587ea58204e8da805a9693e2f87','2026-12-24 23:09:32.898512','05d49efde4f4c74f84650d573cb1ea6ba843190e52acb901484af13b4b7ba3d7',5707,'datasets/ds_1208a17c3b4dc483df92dec4.parquet','{"name": "simulated.csv", "rows": 120, "source": {"format": "csv", "compression": null, "sheet": null, "encoding": "utf-8", "delimiter": ",", "decimal": ".", "header": 1}, "warnings": [], "columns": [{"name": "z", "label": null, "type": "continuous", "dtype": "float64", "missing": 0, "min": -2.33, "max": 2, "mean": 0.08083333333333333, "levels": null, "ordered": false, "value_labels": null, "unused_value_labels": null, "codes": null, "date_format": null, "date_form": null, "time_zone": null, "problem": null}, {"name": "x", "label": null, "type": "binary", "dtype": "int64", "missing": 0, "min": null, "max": null, "mean": null, "levels": [0, 1], "ordered": false, "value_labels": null, "unused_value_labels": null, "codes": null, "date_format": null, "date_form": null, "time_zone": null, "problem": null}, {"name": "y", "label": null, "type": "continuous", "dtype": "float64", "missing": 0, "min": -3.1324874889033443, "max": 4.882564856272215, "mean": 0.45414987084047975, "levels": null, "ordered": false, "value_labels": null, "unused_value_labels": null, "codes": null, "date_format": null, "date_form": null, "time_zone": null, "problem": null}, {"name": "sex", "label": null, "type": "binary", "dtype": "string", "missing": 0, "min": null, "max": null, "mean": null, "levels": ["F", "M"], "ordered": false, "value_labels": null, "unused_value_labels": null, "codes": null, "date_format": null, "date_form": null, "time_zone": null, "problem": null}, {"name": "weight", "label": null, "type": "continuous", "dtype": "float64", "missing": 20, "min": 49.472280192900726, "max": 89.11425306334968, "mean": 69.6387691159726, "levels": null, "ordered": false, "value_labels": null, "unused_value_labels": null, "codes": null, "date_format": null, "date_form": null, "time_zone": null, "problem": null}, {"name": "cured", "label": null, "type": "binary", "dtype": "string", "missing": 0, "min": null, "max": null, "mean": null, "levels": ["no", "yes"], "ordered": false, "value_labels": null, "unused_value_labels": null, "codes": null, "date_format": null, "date_form": null, "time_zone": null, "problem": null}]}','cells/ds_1208a17c3b4dc483df92dec4.parquet','{"delimiter": ",", "first_column": "z"}','78-c0ce6e0774797582');
INSERT INTO "datasets" VALUES(2,'ds_d1c59bb8a713b43472cf97fc',NULL,'60294e53605985aa272e609a72e977960326c345d004d39ac429f61cab81c828','2026-12-24 23:09:39.452431','00eb813cd793f92df0dd44a103f2c553c43c3963ab343cf0bec779f95840b86d',10632,'datasets/ds_d1c59bb8a713b43472cf97fc.parquet','{"name": "upload", "rows": 268, "source": {"format": "csv", "compression": null, "sheet": null, "encoding": "utf-8", "delimiter": ",", "decimal": ".", "header": 1}, "warnings": [], "columns": [{"name": "patient", "label": null, "type": "identifier", "dtype": "string", "missing": 0, "min": null, "max": null, "mean": null, "levels": null, "ordered": false, "value_labels": null, "unused_value_labels": null, "codes": null, "date_format": null, "date_form": null, "time_zone": null, "problem": null}, {"name": "day", "label": null, "type": "integer", "dtype": "int64", "missing": 0, "min": 0, "max": 90, "mean": 34.08955223880597, "levels": null, "ordered": false, "value_labels": null, "unused_value_labels": null, "codes": null, "date_format": null, "date_form": null, "time_zone": null, "problem": null}, {"name": "age", "label": null, "type": "integer", "dtype": "int64", "missing": 0, "min": 38, "max": 77, "mean": 59.58582089552239, "levels": null, "ordered": false, "value_labels": null, "unused_value_labels": null, "codes": null, "date_format": null, "date_form": null, "time_zone": null, "problem": null}, {"name": "arm", "label": null, "type": "binary", "dtype": "string", "missing": 0, "min": null, "max": null, "mean": null, "levels": ["control", "drug"], "ordered": false, "value_labels": null, "unused_value_labels": null, "codes": null, "date_format": null, "date_form": null, "time_zone": null, "problem": null}, {"name": "marker", "label": null, "type": "continuous", "dtype": "float64", "missing": 0, "min": -3.87, "max": 2.82, "mean": -0.36425373134328354, "levels": null, "ordered": false, "value_labels": null, "unused_value_labels": null, "codes": null, "date_format": null, "date_form": null, "time_zone": null, "problem": null}, {"name": "score", "label": null, "type": "continuous", "dtype": "float64", "missing": 0, "min": 5.09, "max": 13.07, "mean": 9.459701492537315, "levels": null, "ordered": false, "value_labels": null, "unused_value_labels": null, "codes": null, "date_format": null, "date_form": null, "time_zone": null, "problem": null}, {"name": "stop", "label": null, "type": "integer", "dtype": "int64", "missing": 0, "min": 4, "max": 120, "mean": 63.305970149253724, "levels": null, "ordered": false, "value_labels": null, "unused_value_labels": null, "codes": null, "date_format": null, "date_form": null, "time_zone": null, "problem": null}, {"name": "status", "label": null, "type": "categorical", "dtype": "string", "missing": 0, "min": null, "max": null, "mean": null, "levels": ["alive", "died", "transplant", "withdrew"], "ordered": false, "value_labels": null, "unused_value_labels": null, "codes": null, "date_format": null, "date_form": null, "time_zone": null, "problem": null}]}','cells/ds_d1c59bb8a713b43472cf97fc.parquet','{"delimiter": ",", "first_column": "patient"}','10c-cb07ebec43ebbdfe');
CREATE TABLE fingerprints (
	sha256 TEXT NOT NULL, 
	digest TEXT NOT NULL, 
	rows INTEGER NOT NULL, 
	content JSON NOT NULL, 
	CONSTRAINT pk_fingerprints PRIMARY KEY (sha256, digest)
);
INSERT INTO "fingerprints" VALUES('05d49efde4f4c74f84650d573cb1ea6ba843190e52acb901484af13b4b7ba3d7','78-c0ce6e0774797582',120,'{"rows": 120, "digest": "78-c0ce6e0774797582", "columns": [{"digests": ["78-2c29aa72d42f0b42"], "bits": 142.3350640002137}, {"digests": ["78-123936f8e827f890"], "bits": 0.0}, {"digests": ["78-af8f6cd1d3d5cb95"], "bits": 154.31057440579877}, {"digests": ["78-034a2c3a2e41b1ac"], "bits": 3.7662540466276155}, {"digests": ["78-692699e6e42551fa"], "bits": 131.2823252232554}, {"digests": ["78-7be8747c9d1e08b1"], "bits": 3.7789929603942642}]}');
INSERT INTO "fingerprints" VALUES('00eb813cd793f92df0dd44a103f2c553c43c3963ab343cf0bec779f95840b86d','10c-cb07ebec43ebbdfe',268,'{"rows": 268, "digest": "10c-cb07ebec43ebbdfe", "columns": [{"digests": ["10c-bf8de966c0217201"], "bits": 188.68819506978076}, {"digests": ["10c-36aa9bf0a44c9239"], "bits": 37.84369378997543}, {"digests": ["10c-5e77b81a58d4e9ea"], "bits": 69.87394933889159}, {"digests": ["10c-79ba72d97959da8a"], "bits": 0.0}, {"digests": ["10c-6d619b61ec02f6d9"], "bits": 292.8714558541665}, {"digests": ["10c-7b2776a150a4ef0f"], "bits": 289.47917416067924}, {"digests": ["10c-30ec9724489beac3"], "bits": 88.26016539626595}, {"digests": ["10c-af23ecf0dd30d829"], "bits": 10.131171679834173}]}');
CREATE TABLE installation (
	id TEXT NOT NULL, 
	CONSTRAINT pk_installation PRIMARY KEY (id)
);
INSERT INTO "installation" VALUES('7ec986cbc2341bd7');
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
	started_at DATETIME, 
	finished_at DATETIME, person TEXT, 
	CONSTRAINT pk_jobs PRIMARY KEY (position), 
	CONSTRAINT uq_jobs_id UNIQUE (id), 
	CONSTRAINT uq_jobs_idempotency_key UNIQUE (idempotency_key)
);
INSERT INTO "jobs" VALUES(1,'job_25d55c389a02e4f76bae551a',NULL,'1d62903a098204085dc0712374a7a390b18f69706c9727f491daddc9c8be14b2','2026-12-24 23:09:33.094973','fit','succeeded',1.0,'done',1,0,'key_2ce5b6c02690','req_181e66079315eee5','ds_1208a17c3b4dc483df92dec4','{"dataset": "ds_1208a17c3b4dc483df92dec4", "model": "trial", "study": {"treatments": ["x"], "outcomes": ["y", "cured"], "covariates": ["z", "sex", "weight"], "modifiers": ["sex"]}, "training": {"max_steps": 20}}','{"model": "trial@1"}',NULL,1.79815380390098428732e+09,'2026-12-24 23:09:33.880704','2026-12-24 23:09:37.283315',NULL);
INSERT INTO "jobs" VALUES(2,'job_76dbfa6d72856f2772abd8b4',NULL,'1d62903a098204085dc0712374a7a390b18f69706c9727f491daddc9c8be14b2','2026-12-24 23:09:37.552382','fit','succeeded',1.0,'done',1,0,'key_2ce5b6c02690','req_ad0018cbc2d3742d','ds_1208a17c3b4dc483df92dec4','{"dataset": "ds_1208a17c3b4dc483df92dec4", "model": "trial", "study": {"treatments": ["x"], "outcomes": ["y", "cured"], "covariates": ["z", "sex", "weight"], "modifiers": ["sex"]}, "training": {"max_steps": 20}}','{"model": "trial@2"}',NULL,1.79815380767799043656e+09,'2026-12-24 23:09:37.676534','2026-12-24 23:09:38.981745',NULL);
INSERT INTO "jobs" VALUES(3,'job_1c9ee9e5db5629349592212b',NULL,'b77e3eca52907c4d59152c8e06bc6fe8fc118aa4306b261f2729204bcd756385','2026-12-24 23:09:39.635081','fit','succeeded',1.0,'done',1,0,'key_2ce5b6c02690','req_100d2fb7dd9ff79a','ds_d1c59bb8a713b43472cf97fc','{"dataset": "ds_d1c59bb8a713b43472cf97fc", "model": "ward", "study": {"treatments": ["arm"], "outcomes": ["score"], "covariates": ["age", "marker"], "subject": "patient", "visit": "day", "visits": [0.0, 30.0, 60.0, 90.0], "event": {"status": "status", "value": "died", "time": "stop", "competing": ["transplant"]}}, "training": {"max_steps": 20}}','{"model": "ward@1"}',NULL,1798153809.69701,'2026-12-24 23:09:39.695052','2026-12-24 23:09:41.099886',NULL);
INSERT INTO "jobs" VALUES(4,'job_e339cb54fb060208be9fc72d',NULL,'8d1b464c3bb9e5cfb2b84947f49d5423f9f9ddb5abf599bc2d8845cce458515b','2026-12-24 23:09:41.400695','derive','succeeded',1.0,'done',1,0,'key_2ce5b6c02690','req_f6956933996294b0',NULL,'{"model": "chosen", "margin": {"status": {"measure": "hazard_ratio", "value": 0.8}}, "dependence": {"correlations": {"age": 0.2}}, "parent": "ward@1"}','{"model": "chosen@1"}',NULL,1.7981538215529906749e+09,'2026-12-24 23:09:41.435854','2026-12-24 23:09:51.912471',NULL);
INSERT INTO "jobs" VALUES(5,'job_13a886f037b6d311e0663b40',NULL,'3b0b7ec1341ad1502a57752e6861053e8b5884b0d262966aee1d9bbb002ca60a','2026-12-24 23:09:52.367747','fit','succeeded',1.0,'done',1,0,'key_2ce5b6c02690','req_49575a8d1835342a','ds_1208a17c3b4dc483df92dec4','{"dataset": "ds_1208a17c3b4dc483df92dec4", "model": "private", "study": {"treatments": ["x"], "outcomes": ["y", "cured"], "covariates": ["z", "sex", "weight"], "modifiers": ["sex"]}, "privacy": {"epsilon": 4.0, "delta": 1e-06, "domain": {"x": {"levels": [0, 1]}, "y": {"min": -10.0, "max": 10.0}, "cured": {"levels": ["no", "yes"]}, "z": {"min": -5.0, "max": 5.0}, "sex": {"levels": ["M", "F"]}, "weight": {"min": 30.0, "max": 150.0, "decimals": 1, "nullable": true}}}}','{"model": "private@1"}',NULL,1.79815382248100805282e+09,'2026-12-24 23:09:52.480015','2026-12-24 23:09:53.250817',NULL);
INSERT INTO "jobs" VALUES(6,'job_2bab7fb71e079514d84a2228',NULL,'eb3dcea38f8242608f1363366db4d206abc0a6eb19ee8027b63c267351bf7fb7','2026-12-24 23:09:53.808112','derive','succeeded',1.0,'done',1,0,'key_2ce5b6c02690','req_399d651dc86e62ca','ds_1208a17c3b4dc483df92dec4','{"model": "partly", "privacy": {"epsilon": 4.0, "delta": 1e-06, "generator": "tree", "domain": {"x": {"levels": [0, 1]}, "y": {"min": -10.0, "max": 10.0}, "cured": {"levels": ["no", "yes"]}, "z": {"min": -5.0, "max": 5.0}, "sex": {"levels": ["M", "F"]}, "weight": {"min": 30.0, "max": 150.0, "decimals": 1, "nullable": true}}}, "parent": "trial@1", "dataset": "ds_1208a17c3b4dc483df92dec4"}','{"model": "partly@1"}',NULL,1.79815382391600346568e+09,'2026-12-24 23:09:53.913754','2026-12-24 23:09:55.118028',NULL);
CREATE TABLE ledger_files (
	sha256 TEXT NOT NULL, 
	ledger TEXT NOT NULL, 
	CONSTRAINT pk_ledger_files PRIMARY KEY (sha256)
);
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
	created_at DATETIME NOT NULL, draft BOOLEAN DEFAULT 0 NOT NULL, 
	CONSTRAINT pk_versions PRIMARY KEY (name, version), 
	CONSTRAINT fk_versions_name FOREIGN KEY(name) REFERENCES models (name), 
	CONSTRAINT uq_versions_blob UNIQUE (blob), 
	CONSTRAINT uq_versions_idempotency_key UNIQUE (idempotency_key)
);
INSERT INTO "versions" VALUES('trial',1,'models/job_25d55c389a02e4f76bae551a-1.zip','dd8f57f2dbdd57774e08806c5902ccf03a122bf95db25a2869d291416bfb5855','none',NULL,NULL,'{"description": null, "study": {"treatments": ["x"], "outcomes": ["y", "cured"], "covariates": ["z", "sex", "weight"], "modifiers": ["sex"], "early_treatments": [], "baseline": ["z", "sex", "weight"], "subject": null, "visit": null, "visits": null, "treatment_starts": null, "event": null, "cluster": null, "reference": {"x": 0, "cured": "no"}, "types": {"z": "continuous", "x": "binary", "y": "continuous", "sex": "binary", "weight": "continuous", "cured": "binary"}, "levels": {}, "where": null, "others": [], "rules": {"find": true, "keep": [], "ignore": []}, "stacked": null, "tables": {}, "table": null}, "privacy": {"scope": "none", "epsilon": null, "delta": null, "rho": null, "generator": null, "domain": null, "unit": null, "assumptions": null, "statement": "Nothing that this version returns has a privacy guarantee."}, "rules": [], "warnings": [], "lineage": {"dataset": "ds_1208a17c3b4dc483df92dec4", "dataset_sha256": "05d49efde4f4c74f84650d573cb1ea6ba843190e52acb901484af13b4b7ba3d7", "study": {"treatments": ["x"], "outcomes": ["y", "cured"], "covariates": ["z", "sex", "weight"], "modifiers": ["sex"], "early_treatments": [], "baseline": null, "subject": null, "visit": null, "visits": null, "treatment_starts": null, "event": null, "cluster": null, "reference": {}, "types": {}, "levels": {}, "where": null, "others": [], "rules": {"find": true, "keep": [], "ignore": []}, "stacked": null, "tables": {}, "table": null}, "parent": null, "job": "job_25d55c389a02e4f76bae551a", "seed": 0, "settings": {"margin_form": "flexible", "max_steps": 20}, "device": "cpu", "release": "0.2.0", "subjects_used": 120, "subjects_dropped": 0, "steps": [], "imported": null}}','2026-12-24 23:09:37.282334',0);
INSERT INTO "versions" VALUES('chosen',1,'models/job_e339cb54fb060208be9fc72d-1.zip','9005b2fc6a547a7a36821cb7015eab39a4b9af7fd92e094e044c4923d01d3ffe','none',NULL,NULL,'{"description": null, "study": {"treatments": ["arm"], "outcomes": ["score"], "covariates": ["age", "marker"], "modifiers": [], "early_treatments": [], "baseline": ["age"], "subject": "patient", "visit": "day", "visits": [0.0, 30.0, 60.0, 90.0], "treatment_starts": 30, "event": {"status": "status", "value": "died", "time": "stop", "competing": ["transplant"], "entry": null, "ends_visits": null}, "cluster": null, "reference": {"arm": "control"}, "types": {"patient": "identifier", "day": "integer", "age": "integer", "arm": "binary", "marker": "continuous", "score": "continuous", "stop": "integer", "status": "categorical"}, "levels": {}, "where": null, "others": [], "rules": {"find": true, "keep": [], "ignore": []}, "stacked": null, "tables": {}, "table": null}, "privacy": {"scope": "none", "epsilon": null, "delta": null, "rho": null, "generator": null, "domain": null, "unit": null, "assumptions": null, "statement": "Nothing that this version returns has a privacy guarantee."}, "rules": [], "warnings": [{"code": "treatment_start_assumed", "detail": "`treatment_starts` was taken to be 30, so measurements at ''day'' 0 are adjusted for and have no effect. The arm is assigned once, and that looks like a baseline. If treatment could affect them, set `treatment_starts` to 0."}], "lineage": {"dataset": "ds_d1c59bb8a713b43472cf97fc", "dataset_sha256": "00eb813cd793f92df0dd44a103f2c553c43c3963ab343cf0bec779f95840b86d", "study": {"treatments": ["arm"], "outcomes": ["score"], "covariates": ["age", "marker"], "modifiers": [], "early_treatments": [], "baseline": null, "subject": "patient", "visit": "day", "visits": [0.0, 30.0, 60.0, 90.0], "treatment_starts": null, "event": {"status": "status", "value": "died", "time": "stop", "competing": ["transplant"], "entry": null, "ends_visits": null}, "cluster": null, "reference": {}, "types": {}, "levels": {}, "where": null, "others": [], "rules": {"find": true, "keep": [], "ignore": []}, "stacked": null, "tables": {}, "table": null}, "parent": "ward@1", "job": "job_1c9ee9e5db5629349592212b", "seed": 0, "settings": {"margin_form": "flexible", "max_steps": 20}, "device": "cpu", "release": "0.2.0", "subjects_used": 100, "subjects_dropped": 0, "steps": [{"parent": "ward@1", "parent_sha256": "5271dec56ca4134cd60ec85db57217296fbb468454011565eb06245d2712c0f3", "changes": {"margin": {"status": {"measure": "hazard_ratio", "value": 0.8}}, "dependence": {"correlations": {"age": 0.2}}}, "population_sha256": null, "seed": 0, "job": "job_e339cb54fb060208be9fc72d", "release": "0.2.0"}], "imported": null}}','2026-12-24 23:09:51.911811',0);
INSERT INTO "versions" VALUES('private',1,'models/job_13a886f037b6d311e0663b40-1.zip','9dc3698835b40dbe9c7d48a46db21588cb0f6dd6138bc5d6f479dbc814e5d37d','full',NULL,NULL,'{"description": null, "study": {"treatments": ["x"], "outcomes": ["y", "cured"], "covariates": ["z", "sex", "weight"], "modifiers": ["sex"], "early_treatments": [], "baseline": ["z", "sex", "weight"], "subject": null, "visit": null, "visits": null, "treatment_starts": null, "event": null, "cluster": null, "reference": {"x": 0, "cured": "no"}, "types": {"z": "continuous", "x": "binary", "y": "continuous", "sex": "binary", "weight": "continuous", "cured": "binary"}, "levels": {}, "where": null, "others": [], "rules": {"find": true, "keep": [], "ignore": []}, "stacked": null, "tables": {}, "table": null}, "privacy": {"scope": "full", "epsilon": 4.0, "delta": 1e-06, "rho": 0.31106495494071623, "generator": "neural", "domain": {"x": {"min": null, "max": null, "levels": [0, 1], "type": null, "decimals": null, "nullable": false, "varies": true}, "y": {"min": -10.0, "max": 10.0, "levels": null, "type": null, "decimals": null, "nullable": false, "varies": true}, "cured": {"min": null, "max": null, "levels": ["no", "yes"], "type": null, "decimals": null, "nullable": false, "varies": true}, "z": {"min": -5.0, "max": 5.0, "levels": null, "type": null, "decimals": null, "nullable": false, "varies": true}, "sex": {"min": null, "max": null, "levels": ["M", "F"], "type": null, "decimals": null, "nullable": false, "varies": true}, "weight": {"min": 30.0, "max": 150.0, "levels": null, "type": null, "decimals": 1, "nullable": true, "varies": true}}, "unit": "row", "assumptions": [{"code": "request", "detail": "The study, the domain and the upload''s options were chosen without the rows."}, {"code": "columns", "detail": "The file''s format, and its columns'' names, labels, declared types and any order that its header gives them, are public."}, {"code": "rows", "detail": "The file could be uploaded with or without any one subject, and no subject''s row was worked out from the others."}, {"code": "encoding", "detail": "The text''s encoding was detected, and would be the same without any one subject. An upload with `encoding` does not assume this."}, {"code": "delimiter", "detail": "The delimiter was detected, and would be the same without any one subject. An upload with `delimiter` does not assume this."}, {"code": "header", "detail": "The line on which the table starts was detected, and would be the same without any one subject. An upload with `header` does not assume this."}], "statement": "Everything that this version returns is differentially private for each row: samples, margins, effects, metadata and the archive. The study and the declared domain are taken as public, and the quality report is not protected. A test on these synthetic rows can mistake privacy noise for an effect, so it is not valid for the real study: use the intervals of the version''s effects. The study names no `subject`, so a person with several rows is protected less."}, "rules": [], "warnings": [{"code": "privacy_noise_large", "detail": "Subjects times epsilon is under about 2,000, so noise outweighs much of the data. Associations and effects shrink, and may be far off. Use more subjects, fewer columns or a larger epsilon."}], "lineage": {"dataset": null, "dataset_sha256": null, "study": {"treatments": ["x"], "outcomes": ["y", "cured"], "covariates": ["z", "sex", "weight"], "modifiers": ["sex"], "early_treatments": [], "baseline": null, "subject": null, "visit": null, "visits": null, "treatment_starts": null, "event": null, "cluster": null, "reference": {}, "types": {}, "levels": {}, "where": null, "others": [], "rules": {"find": true, "keep": [], "ignore": []}, "stacked": null, "tables": {}, "table": null}, "parent": null, "job": "job_13a886f037b6d311e0663b40", "seed": 0, "settings": {"margin_form": "flexible", "max_steps": 4000}, "device": "cpu", "release": "0.2.0", "subjects_used": null, "subjects_dropped": null, "steps": [], "imported": null}}','2026-12-24 23:09:53.250381',0);
INSERT INTO "versions" VALUES('partly',1,'models/job_2bab7fb71e079514d84a2228-1.zip','711d71258a26f903e60a3f260d95ad4d79ea80371e12cbfd4cb9546f6cdc1769','covariates_only',NULL,NULL,'{"description": null, "study": {"treatments": ["x"], "outcomes": ["y", "cured"], "covariates": ["z", "sex", "weight"], "modifiers": ["sex"], "early_treatments": [], "baseline": ["z", "sex", "weight"], "subject": null, "visit": null, "visits": null, "treatment_starts": null, "event": null, "cluster": null, "reference": {"x": 0, "cured": "no"}, "types": {"z": "continuous", "x": "binary", "y": "continuous", "sex": "binary", "weight": "continuous", "cured": "binary"}, "levels": {}, "where": null, "others": [], "rules": {"find": true, "keep": [], "ignore": []}, "stacked": null, "tables": {}, "table": null}, "privacy": {"scope": "covariates_only", "epsilon": 4.0, "delta": 1e-06, "rho": 0.31106495494071623, "generator": "tree", "domain": {"x": {"min": null, "max": null, "levels": [0, 1], "type": null, "decimals": null, "nullable": false, "varies": true}, "y": {"min": -10.0, "max": 10.0, "levels": null, "type": null, "decimals": null, "nullable": false, "varies": true}, "cured": {"min": null, "max": null, "levels": ["no", "yes"], "type": null, "decimals": null, "nullable": false, "varies": true}, "z": {"min": -5.0, "max": 5.0, "levels": null, "type": null, "decimals": null, "nullable": false, "varies": true}, "sex": {"min": null, "max": null, "levels": ["M", "F"], "type": null, "decimals": null, "nullable": false, "varies": true}, "weight": {"min": 30.0, "max": 150.0, "levels": null, "type": null, "decimals": 1, "nullable": true, "varies": true}}, "unit": "row", "assumptions": [{"code": "request", "detail": "The study, the domain and the upload''s options were chosen without the rows."}, {"code": "columns", "detail": "The file''s format, and its columns'' names, labels, declared types and any order that its header gives them, are public."}, {"code": "rows", "detail": "The file could be uploaded with or without any one subject, and no subject''s row was worked out from the others."}, {"code": "encoding", "detail": "The text''s encoding was detected, and would be the same without any one subject. An upload with `encoding` does not assume this."}, {"code": "delimiter", "detail": "The delimiter was detected, and would be the same without any one subject. An upload with `delimiter` does not assume this."}, {"code": "header", "detail": "The line on which the table starts was detected, and would be the same without any one subject. An upload with `header` does not assume this."}], "statement": "Only covariate and treatment columns, released without outcomes, are differentially private. Outcomes, effects, metadata and the archive are not, so the dataset as a whole is not private. What is protected is each row. The study names no `subject`, so a person with several rows is protected less."}, "rules": [], "warnings": [{"code": "outcomes_not_private", "detail": "Only covariate and treatment columns, released without outcomes, are differentially private. Outcomes, effects, metadata and the archive are not, so the dataset as a whole is not private."}, {"code": "privacy_noise_large", "detail": "Subjects times epsilon is under about 2,000, so noise outweighs much of the data. Associations and effects shrink, and may be far off. Use more subjects, fewer columns or a larger epsilon."}], "lineage": {"dataset": "ds_1208a17c3b4dc483df92dec4", "dataset_sha256": "05d49efde4f4c74f84650d573cb1ea6ba843190e52acb901484af13b4b7ba3d7", "study": {"treatments": ["x"], "outcomes": ["y", "cured"], "covariates": ["z", "sex", "weight"], "modifiers": ["sex"], "early_treatments": [], "baseline": null, "subject": null, "visit": null, "visits": null, "treatment_starts": null, "event": null, "cluster": null, "reference": {}, "types": {}, "levels": {}, "where": null, "others": [], "rules": {"find": true, "keep": [], "ignore": []}, "stacked": null, "tables": {}, "table": null}, "parent": "trial@1", "job": "job_25d55c389a02e4f76bae551a", "seed": 0, "settings": {"margin_form": "flexible", "max_steps": 20}, "device": "cpu", "release": "0.2.0", "subjects_used": 120, "subjects_dropped": 0, "steps": [{"parent": "trial@1", "parent_sha256": "dd8f57f2dbdd57774e08806c5902ccf03a122bf95db25a2869d291416bfb5855", "changes": {"privacy": {"epsilon": 4.0, "delta": 1e-06, "generator": "tree", "domain": {"x": {"levels": [0, 1]}, "y": {"min": -10.0, "max": 10.0}, "cured": {"levels": ["no", "yes"]}, "z": {"min": -5.0, "max": 5.0}, "sex": {"levels": ["M", "F"]}, "weight": {"min": 30.0, "max": 150.0, "decimals": 1, "nullable": true}}}}, "population_sha256": null, "seed": 0, "job": "job_2bab7fb71e079514d84a2228", "release": "0.2.0"}], "imported": null}}','2026-12-24 23:09:55.117642',0);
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
CREATE INDEX ix_audit_person ON audit (person);
CREATE INDEX ix_fingerprints_rows ON fingerprints (rows);
CREATE INDEX ix_ledger_files_ledger ON ledger_files (ledger);
COMMIT;
