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
INSERT INTO "api_keys" VALUES('key_2ce929939b80','02be977d724e989a0434be6406ddc4ab93e9df3184c6882be60c7bbc1dbc2eca','curator','fixture','2026-12-21 08:42:31.782538',NULL);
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
INSERT INTO "audit" VALUES(1,'2026-12-21 08:42:31.780951','create_key',NULL,NULL,NULL,NULL,'key_2ce929939b80',NULL,'{"role": "curator"}');
INSERT INTO "audit" VALUES(2,'2026-12-21 08:42:31.880483','upload','key_2ce929939b80','curator','req_c70d39f5b589a151','POST /v1/datasets','ds_3d40c42780a1a78bc70af5f6',201,'{}');
INSERT INTO "audit" VALUES(3,'2026-12-21 08:42:33.665398','fit','key_2ce929939b80','curator','req_075d541cc75eaf4e','POST /v1/fits','job_c03739baa447d82449048123',202,'{}');
INSERT INTO "audit" VALUES(4,'2026-12-21 08:42:37.574058','fit','key_2ce929939b80','curator','req_d458e1d45b90947c','POST /v1/fits','job_4d1d43f022159bbf7fea6e59',202,'{}');
INSERT INTO "audit" VALUES(5,'2026-12-21 08:42:41.601667','set_alias','key_2ce929939b80','curator','req_99145e786d88aa8f','PUT /v1/models/trial/aliases/stable',NULL,200,'{}');
INSERT INTO "audit" VALUES(6,'2026-12-21 08:42:41.766576','upload','key_2ce929939b80','curator','req_18c6102da3c54d70','POST /v1/datasets','ds_e234927a5f67fd0eb2fb06e1',201,'{}');
INSERT INTO "audit" VALUES(7,'2026-12-21 08:42:42.005020','fit','key_2ce929939b80','curator','req_f54860a3dd40146b','POST /v1/fits','job_88911f94811f08130494063f',202,'{}');
INSERT INTO "audit" VALUES(8,'2026-12-21 08:42:48.413779','derive','key_2ce929939b80','curator','req_e2dbbf1ffc1130e4','POST /v1/models/ward@1/derive','job_d083fd04f8ec9d08b9f1c7a8',202,'{}');
INSERT INTO "audit" VALUES(9,'2026-12-21 08:43:11.894369','delete_version','key_2ce929939b80','curator','req_c3b8ccb6fa57f8e0','DELETE /v1/models/trial@2',NULL,204,'{}');
INSERT INTO "audit" VALUES(10,'2026-12-21 08:43:11.955074','delete_version','key_2ce929939b80','curator','req_3b1c108a768c2be8','DELETE /v1/models/ward@1',NULL,204,'{}');
INSERT INTO "audit" VALUES(11,'2026-12-21 08:43:11.987620','export','key_2ce929939b80','curator','req_be790ed311a01b66','GET /v1/models/chosen@1/archive','chosen@1',200,'{}');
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
INSERT INTO "datasets" VALUES(1,'ds_3d40c42780a1a78bc70af5f6',NULL,'b325b30fb3a39fb88a80d962f71bebe675979587ea58204e8da805a9693e2f87','2026-12-21 08:42:33.620930','05d49efde4f4c74f84650d573cb1ea6ba843190e52acb901484af13b4b7ba3d7',5707,'datasets/ds_3d40c42780a1a78bc70af5f6.parquet','{"name": "simulated.csv", "rows": 120, "source": {"format": "csv", "compression": null, "sheet": null, "encoding": "utf-8", "delimiter": ",", "decimal": ".", "header": 1}, "warnings": [], "columns": [{"name": "z", "label": null, "type": "continuous", "dtype": "float64", "missing": 0, "min": -2.33, "max": 2, "mean": 0.08083333333333333, "levels": null, "ordered": false, "value_labels": null, "problem": null}, {"name": "x", "label": null, "type": "binary", "dtype": "int64", "missing": 0, "min": null, "max": null, "mean": null, "levels": [0, 1], "ordered": false, "value_labels": null, "problem": null}, {"name": "y", "label": null, "type": "continuous", "dtype": "float64", "missing": 0, "min": -3.1324874889033443, "max": 4.882564856272215, "mean": 0.45414987084047975, "levels": null, "ordered": false, "value_labels": null, "problem": null}, {"name": "sex", "label": null, "type": "binary", "dtype": "string", "missing": 0, "min": null, "max": null, "mean": null, "levels": ["F", "M"], "ordered": false, "value_labels": null, "problem": null}, {"name": "weight", "label": null, "type": "continuous", "dtype": "float64", "missing": 20, "min": 49.472280192900726, "max": 89.11425306334968, "mean": 69.6387691159726, "levels": null, "ordered": false, "value_labels": null, "problem": null}, {"name": "cured", "label": null, "type": "binary", "dtype": "string", "missing": 0, "min": null, "max": null, "mean": null, "levels": ["no", "yes"], "ordered": false, "value_labels": null, "problem": null}]}');
INSERT INTO "datasets" VALUES(2,'ds_e234927a5f67fd0eb2fb06e1',NULL,'60294e53605985aa272e609a72e977960326c345d004d39ac429f61cab81c828','2026-12-21 08:42:41.958006','00eb813cd793f92df0dd44a103f2c553c43c3963ab343cf0bec779f95840b86d',10632,'datasets/ds_e234927a5f67fd0eb2fb06e1.parquet','{"name": "upload", "rows": 268, "source": {"format": "csv", "compression": null, "sheet": null, "encoding": "utf-8", "delimiter": ",", "decimal": ".", "header": 1}, "warnings": [], "columns": [{"name": "patient", "label": null, "type": "identifier", "dtype": "string", "missing": 0, "min": null, "max": null, "mean": null, "levels": null, "ordered": false, "value_labels": null, "problem": null}, {"name": "day", "label": null, "type": "integer", "dtype": "int64", "missing": 0, "min": 0, "max": 90, "mean": 34.08955223880597, "levels": null, "ordered": false, "value_labels": null, "problem": null}, {"name": "age", "label": null, "type": "integer", "dtype": "int64", "missing": 0, "min": 38, "max": 77, "mean": 59.58582089552239, "levels": null, "ordered": false, "value_labels": null, "problem": null}, {"name": "arm", "label": null, "type": "binary", "dtype": "string", "missing": 0, "min": null, "max": null, "mean": null, "levels": ["control", "drug"], "ordered": false, "value_labels": null, "problem": null}, {"name": "marker", "label": null, "type": "continuous", "dtype": "float64", "missing": 0, "min": -3.87, "max": 2.82, "mean": -0.36425373134328354, "levels": null, "ordered": false, "value_labels": null, "problem": null}, {"name": "score", "label": null, "type": "continuous", "dtype": "float64", "missing": 0, "min": 5.09, "max": 13.07, "mean": 9.459701492537315, "levels": null, "ordered": false, "value_labels": null, "problem": null}, {"name": "stop", "label": null, "type": "integer", "dtype": "int64", "missing": 0, "min": 4, "max": 120, "mean": 63.305970149253724, "levels": null, "ordered": false, "value_labels": null, "problem": null}, {"name": "status", "label": null, "type": "categorical", "dtype": "string", "missing": 0, "min": null, "max": null, "mean": null, "levels": ["alive", "died", "transplant", "withdrew"], "ordered": false, "value_labels": null, "problem": null}]}');
CREATE TABLE installation (
	id TEXT NOT NULL, 
	CONSTRAINT pk_installation PRIMARY KEY (id)
);
INSERT INTO "installation" VALUES('ee68962e1d19bc68');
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
INSERT INTO "jobs" VALUES(1,'job_c03739baa447d82449048123',NULL,'b8267808c07ded9cb618cb0d256beeed45f0ed015bb9e3d79b8839f15753770d','2026-12-21 08:42:33.745194','fit','succeeded',1.0,'done',1,0,'key_2ce929939b80','req_075d541cc75eaf4e','ds_3d40c42780a1a78bc70af5f6','{"dataset": "ds_3d40c42780a1a78bc70af5f6", "model": "trial", "study": {"treatments": ["x"], "outcomes": ["y", "cured"], "covariates": ["z", "sex", "weight"], "modifiers": ["sex"]}, "training": {"max_steps": 20}}','{"model": "trial@1"}',NULL,1.79784258393900728224e+09,1.79784255386698985099e+09,'2026-12-21 08:42:33.879830','2026-12-21 08:42:37.412440');
INSERT INTO "jobs" VALUES(2,'job_4d1d43f022159bbf7fea6e59',NULL,'b8267808c07ded9cb618cb0d256beeed45f0ed015bb9e3d79b8839f15753770d','2026-12-21 08:42:37.630995','fit','succeeded',1.0,'done',1,0,'key_2ce929939b80','req_d458e1d45b90947c','ds_3d40c42780a1a78bc70af5f6','{"dataset": "ds_3d40c42780a1a78bc70af5f6", "model": "trial", "study": {"treatments": ["x"], "outcomes": ["y", "cured"], "covariates": ["z", "sex", "weight"], "modifiers": ["sex"]}, "training": {"max_steps": 20}}','{"model": "trial@2"}',NULL,1.79784258777700686453e+09,1.7978425576839878559e+09,'2026-12-21 08:42:37.776273','2026-12-21 08:42:41.368025');
INSERT INTO "jobs" VALUES(3,'job_88911f94811f08130494063f',NULL,'0d1416c658593f2d02aae0e73ab55be4f41c43225632632577be502ff1ebd89a','2026-12-21 08:42:42.043119','fit','succeeded',1.0,'done',1,0,'key_2ce929939b80','req_f54860a3dd40146b','ds_e234927a5f67fd0eb2fb06e1','{"dataset": "ds_e234927a5f67fd0eb2fb06e1", "model": "ward", "study": {"treatments": ["arm"], "outcomes": ["score"], "covariates": ["age", "marker"], "subject": "patient", "visit": "day", "visits": [0.0, 30.0, 60.0, 90.0], "event": {"status": "status", "value": "died", "time": "stop", "competing": ["transplant"]}}, "training": {"max_steps": 20}}','{"model": "ward@1"}',NULL,1.7978425973489928246e+09,1.79784256208798742292e+09,'2026-12-21 08:42:42.204015','2026-12-21 08:42:48.208935');
INSERT INTO "jobs" VALUES(4,'job_d083fd04f8ec9d08b9f1c7a8',NULL,'8d1b464c3bb9e5cfb2b84947f49d5423f9f9ddb5abf599bc2d8845cce458515b','2026-12-21 08:42:48.720974','derive','succeeded',1.0,'done',1,0,'key_2ce929939b80','req_e2dbbf1ffc1130e4',NULL,'{"model": "chosen", "margin": {"status": {"measure": "hazard_ratio", "value": 0.8}}, "dependence": {"correlations": {"age": 0.2}}, "parent": "ward@1"}','{"model": "chosen@1"}',NULL,1.79784261939699220654e+09,1.79784256879698324201e+09,'2026-12-21 08:42:48.881001','2026-12-21 08:43:11.652575');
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
INSERT INTO "versions" VALUES('trial',1,'models/job_c03739baa447d82449048123-1.zip','003c9b13240e76ca2f2e7afbf5c1de261698f5a9ba32faa023f8f021f568ba5e','none',NULL,NULL,'{"description": null, "study": {"treatments": ["x"], "outcomes": ["y", "cured"], "covariates": ["z", "sex", "weight"], "modifiers": ["sex"], "early_treatments": [], "baseline": ["z", "sex", "weight"], "subject": null, "visit": null, "visits": null, "event": null, "reference": {"x": 0, "cured": "no"}, "types": {"z": "continuous", "x": "binary", "y": "continuous", "sex": "binary", "weight": "continuous", "cured": "binary"}, "levels": {}, "where": null}, "privacy": {"scope": "none"}, "warnings": [], "lineage": {"dataset": "ds_3d40c42780a1a78bc70af5f6", "dataset_sha256": "05d49efde4f4c74f84650d573cb1ea6ba843190e52acb901484af13b4b7ba3d7", "parent": null, "job": "job_c03739baa447d82449048123", "seed": 0, "settings": {"margin_form": "flexible", "max_steps": 20}, "device": "cpu", "release": "0.1.0", "subjects_used": 120, "subjects_dropped": 0, "steps": [], "imported": null}}','2026-12-21 08:42:37.422319');
INSERT INTO "versions" VALUES('chosen',1,'models/job_d083fd04f8ec9d08b9f1c7a8-1.zip','8acc63cf5feb741865e8d6d677ff0109b4e2558e7816263995dd8d566f4a387c','none',NULL,NULL,'{"description": null, "study": {"treatments": ["arm"], "outcomes": ["score"], "covariates": ["age", "marker"], "modifiers": [], "early_treatments": [], "baseline": ["age"], "subject": "patient", "visit": "day", "visits": [0.0, 30.0, 60.0, 90.0], "event": {"status": "status", "value": "died", "time": "stop", "competing": ["transplant"]}, "reference": {"arm": "control"}, "types": {"patient": "identifier", "day": "integer", "age": "integer", "arm": "binary", "marker": "continuous", "score": "continuous", "stop": "integer", "status": "categorical"}, "levels": {}, "where": null}, "privacy": {"scope": "none"}, "warnings": [], "lineage": {"dataset": "ds_e234927a5f67fd0eb2fb06e1", "dataset_sha256": "00eb813cd793f92df0dd44a103f2c553c43c3963ab343cf0bec779f95840b86d", "parent": "ward@1", "job": "job_88911f94811f08130494063f", "seed": 0, "settings": {"margin_form": "flexible", "max_steps": 20}, "device": "cpu", "release": "0.1.0", "subjects_used": 100, "subjects_dropped": 0, "steps": [{"parent": "ward@1", "parent_sha256": "bebcbb3fe7baa97ba8099405fe5f7d7c5f913149c0d7828077ad9a6c35980d69", "changes": {"margin": {"status": {"measure": "hazard_ratio", "value": 0.8}}, "dependence": {"correlations": {"age": 0.2}}}, "population_sha256": null, "seed": 0, "job": "job_d083fd04f8ec9d08b9f1c7a8", "release": "0.1.0"}], "imported": null}}','2026-12-21 08:43:11.658378');
CREATE TABLE workers (
	id TEXT NOT NULL, 
	queue TEXT NOT NULL, 
	slots INTEGER NOT NULL, 
	alive_until DOUBLE NOT NULL, 
	CONSTRAINT pk_workers PRIMARY KEY (id, queue)
);
CREATE INDEX ix_datasets_sha256 ON datasets (sha256);
CREATE INDEX ix_jobs_state ON jobs (state);
CREATE INDEX ix_audit_action ON audit (action);
CREATE INDEX ix_audit_key ON audit ("key");
CREATE INDEX ix_audit_target ON audit (target);
COMMIT;
