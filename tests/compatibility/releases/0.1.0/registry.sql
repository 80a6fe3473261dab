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
INSERT INTO "api_keys" VALUES('key_283e58c2018f','02be977d724e989a0434be6406ddc4ab93e9df3184c6882be60c7bbc1dbc2eca','curator','fixture','2026-12-21 07:16:28.581212',NULL);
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
INSERT INTO "audit" VALUES(1,'2026-12-21 07:16:28.578213','create_key',NULL,NULL,NULL,NULL,'key_283e58c2018f',NULL,'{"role": "curator"}');
INSERT INTO "audit" VALUES(2,'2026-12-21 07:16:28.701946','upload','key_283e58c2018f','curator','req_1d8384628ede5d36','POST /v1/datasets','ds_648f85a92f15b5f71ca29355',201,'{}');
INSERT INTO "audit" VALUES(3,'2026-12-21 07:16:28.894693','fit','key_283e58c2018f','curator','req_84c4d35d9895d4fb','POST /v1/fits','job_b41631c42025d784fd29d521',202,'{}');
INSERT INTO "audit" VALUES(4,'2026-12-21 07:16:33.252315','fit','key_283e58c2018f','curator','req_ac36089dc4165b36','POST /v1/fits','job_16fe2632f0bdd6d048674501',202,'{}');
INSERT INTO "audit" VALUES(5,'2026-12-21 07:16:39.454269','set_alias','key_283e58c2018f','curator','req_d9f5d569b7a8234b','PUT /v1/models/trial/aliases/stable',NULL,200,'{}');
INSERT INTO "audit" VALUES(6,'2026-12-21 07:16:39.518807','delete_version','key_283e58c2018f','curator','req_4f69a424d4a21b3b','DELETE /v1/models/trial@2',NULL,204,'{}');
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
INSERT INTO "datasets" VALUES(1,'ds_648f85a92f15b5f71ca29355',NULL,'b325b30fb3a39fb88a80d962f71bebe675979587ea58204e8da805a9693e2f87','2026-12-21 07:16:28.845503','05d49efde4f4c74f84650d573cb1ea6ba843190e52acb901484af13b4b7ba3d7',5707,'datasets/ds_648f85a92f15b5f71ca29355.parquet','{"name": "simulated.csv", "rows": 120, "source": {"format": "csv", "encoding": "utf-8", "delimiter": ",", "decimal": ".", "header": 1}, "warnings": [], "columns": [{"name": "z", "type": "continuous", "dtype": "float64", "missing": 0, "min": -2.33, "max": 2, "mean": 0.08083333333333333, "levels": null, "ordered": false, "problem": null}, {"name": "x", "type": "binary", "dtype": "int64", "missing": 0, "min": null, "max": null, "mean": null, "levels": [0, 1], "ordered": false, "problem": null}, {"name": "y", "type": "continuous", "dtype": "float64", "missing": 0, "min": -3.1324874889033443, "max": 4.882564856272215, "mean": 0.45414987084047975, "levels": null, "ordered": false, "problem": null}, {"name": "sex", "type": "binary", "dtype": "string", "missing": 0, "min": null, "max": null, "mean": null, "levels": ["F", "M"], "ordered": false, "problem": null}, {"name": "weight", "type": "continuous", "dtype": "float64", "missing": 20, "min": 49.472280192900726, "max": 89.11425306334968, "mean": 69.6387691159726, "levels": null, "ordered": false, "problem": null}, {"name": "cured", "type": "binary", "dtype": "string", "missing": 0, "min": null, "max": null, "mean": null, "levels": ["no", "yes"], "ordered": false, "problem": null}]}');
CREATE TABLE installation (
	id TEXT NOT NULL, 
	CONSTRAINT pk_installation PRIMARY KEY (id)
);
INSERT INTO "installation" VALUES('e5bfcb071723b817');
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
INSERT INTO "jobs" VALUES(1,'job_b41631c42025d784fd29d521',NULL,'41b78f64be2f36582d8c6d9ad3bedf8d91d29d9a3e32a2ad9644f13026147ba6','2026-12-21 07:16:28.966050','fit','succeeded',1.0,'done',1,0,'key_283e58c2018f','req_84c4d35d9895d4fb','ds_648f85a92f15b5f71ca29355','{"dataset": "ds_648f85a92f15b5f71ca29355", "model": "trial", "study": {"treatments": ["x"], "outcomes": ["y", "cured"], "covariates": ["z", "sex", "weight"], "modifiers": ["sex"]}, "training": {"max_steps": 20}}','{"model": "trial@1"}',NULL,1.79783741920198392866e+09,1.79783738904201698298e+09,'2026-12-21 07:16:29.178798','2026-12-21 07:16:33.061310');
INSERT INTO "jobs" VALUES(2,'job_16fe2632f0bdd6d048674501',NULL,'41b78f64be2f36582d8c6d9ad3bedf8d91d29d9a3e32a2ad9644f13026147ba6','2026-12-21 07:16:33.324709','fit','succeeded',1.0,'done',1,0,'key_283e58c2018f','req_ac36089dc4165b36','ds_648f85a92f15b5f71ca29355','{"dataset": "ds_648f85a92f15b5f71ca29355", "model": "trial", "study": {"treatments": ["x"], "outcomes": ["y", "cured"], "covariates": ["z", "sex", "weight"], "modifiers": ["sex"]}, "training": {"max_steps": 20}}','{"model": "trial@2"}',NULL,1.79783742863898754124e+09,1.79783739337701654438e+09,'2026-12-21 07:16:33.492874','2026-12-21 07:16:39.220706');
CREATE TABLE models (
	name TEXT NOT NULL, 
	last_version INTEGER NOT NULL, 
	CONSTRAINT pk_models PRIMARY KEY (name)
);
INSERT INTO "models" VALUES('trial',2);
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
INSERT INTO "versions" VALUES('trial',1,'models/job_b41631c42025d784fd29d521-1.zip','906c7079ceee538edf7388cdbc05f64940cd3b69d9d160fd9dc572b4a210249e','none',NULL,NULL,'{"description": null, "study": {"treatments": ["x"], "outcomes": ["y", "cured"], "covariates": ["z", "sex", "weight"], "modifiers": ["sex"], "baseline": ["z", "sex", "weight"], "subject": null, "reference": {"x": 0, "cured": "no"}, "types": {"z": "continuous", "x": "binary", "y": "continuous", "sex": "binary", "weight": "continuous", "cured": "binary"}, "levels": {}, "where": null}, "privacy": {"scope": "none"}, "warnings": [], "lineage": {"dataset": "ds_648f85a92f15b5f71ca29355", "dataset_sha256": "05d49efde4f4c74f84650d573cb1ea6ba843190e52acb901484af13b4b7ba3d7", "parent": null, "job": "job_b41631c42025d784fd29d521", "seed": 0, "settings": {"margin_form": "flexible", "max_steps": 20}, "device": "cpu", "release": "0.1.0", "subjects_used": 120, "subjects_dropped": 0}}','2026-12-21 07:16:33.089539');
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
