PRAGMA application_id = 1179086194;
PRAGMA user_version = 1;
BEGIN TRANSACTION;
CREATE TABLE changed (mpan INTEGER PRIMARY KEY, due INTEGER, record TEXT NOT NULL);
INSERT INTO "changed" VALUES(1000000000012,NULL,'{"mpan":1000000000012,"supplier":"QUAL","segment":"traditional","arrangements":"mhhs","legacy":{"mop":"MOPA","dc":"DCOA"},"providers":{"MS":"MSVA","DS":"DSVA"},"moves":[{"route":"coa","supplier":"QUAL","old_supplier":"QUAL","started":1780300800,"effective":"2026-06-08","outcome":"completed","ended":1780873200,"legacy":{"mop":"MOPA","dc":"DCOA"},"providers":{"MS":"MSVA","DS":"DSVA"},"d0170_sent":{"MS":"2026-06-01","DS":"2026-06-01"},"if036_sent":{"MS":1780873200,"DS":1780873200},"readings":{"opening":"01=1000"},"arrivals":[{"flow":"D0010","role":"opening","to":"DSVA","to_code":"N","sender":"QUAL","sender_code":"X","at":1780995600,"latest":1781254800},{"flow":"D0150","to":"MSVA","at":1780992000,"latest":1780992000}]}]}');
CREATE TABLE envelopes (
    day TEXT, ldso TEXT, supplier TEXT, envelope INTEGER NOT NULL, PRIMARY KEY (day, ldso, supplier)
) WITHOUT ROWID;
CREATE TABLE participants (
    mpid TEXT NOT NULL, is_supplier INTEGER NOT NULL, dip_id TEXT, effective_from TEXT, effective_to TEXT,
    region TEXT
);
INSERT INTO "participants" VALUES('QUAL',1,'0100000001','2025-10-22',NULL,NULL);
INSERT INTO "participants" VALUES('GAIN',1,'0100000002','2025-10-22',NULL,NULL);
INSERT INTO "participants" VALUES('LATE',1,'0100000003','2026-06-10',NULL,NULL);
INSERT INTO "participants" VALUES('GONE',1,'0100000004','2025-10-22','2026-06-01',NULL);
INSERT INTO "participants" VALUES('NOID',1,NULL,'2025-10-22',NULL,NULL);
INSERT INTO "participants" VALUES('NODT',1,'0100000005',NULL,NULL,NULL);
INSERT INTO "participants" VALUES('OLDS',1,NULL,NULL,NULL,NULL);
INSERT INTO "participants" VALUES('MSVA',0,'0100000006','2025-10-22',NULL,NULL);
CREATE TABLE points (mpan INTEGER PRIMARY KEY, primary_mpan INTEGER, record TEXT NOT NULL);
INSERT INTO "points" VALUES(1000000000012,NULL,'{"mpan":1000000000012,"supplier":"QUAL","segment":"traditional","arrangements":"legacy","legacy":{"mop":"MOPA","dc":"DCOA"}}');
CREATE TABLE position (clock INTEGER, printed INTEGER NOT NULL);
INSERT INTO "position" VALUES(1782860399,22);
CREATE TABLE seen (id TEXT PRIMARY KEY, at INTEGER NOT NULL, mpan INTEGER NOT NULL) WITHOUT ROWID;
INSERT INTO "seen" VALUES('D0010:QUAL:DCOA:20260609100000:0000000001:1',1780995600,1000000000012);
INSERT INTO "seen" VALUES('D0010:QUAL:DCOA:20260610100000:0000000001:1',1781082000,1000000000012);
INSERT INTO "seen" VALUES('D0010:QUAL:DCOA:20260611100000:0000000001:1',1781168400,1000000000012);
INSERT INTO "seen" VALUES('D0010:QUAL:DSVA:20260609100000:0000000001:1',1780995600,1000000000012);
INSERT INTO "seen" VALUES('D0010:QUAL:DSVA:20260612100000:0000000001:1',1781254800,1000000000012);
INSERT INTO "seen" VALUES('e0',1780300800,1000000000012);
INSERT INTO "seen" VALUES('e1',1780300800,1000000000012);
INSERT INTO "seen" VALUES('e2',1780318800,1000000000012);
INSERT INTO "seen" VALUES('e3',1780318800,1000000000012);
INSERT INTO "seen" VALUES('e4',1780992000,1000000000012);
CREATE TABLE set_aside (
    file TEXT NOT NULL, line INTEGER NOT NULL, id TEXT, final INTEGER NOT NULL, cause TEXT NOT NULL,
    text TEXT NOT NULL, UNIQUE (file, line, text)
);
CREATE TABLE starts (
    day TEXT, region TEXT, supplier TEXT, migrations INTEGER NOT NULL, PRIMARY KEY (day, region, supplier)
) WITHOUT ROWID;
INSERT INTO "starts" VALUES('2026-06-01','10','QUAL',1);
CREATE TABLE steps (
    seq INTEGER PRIMARY KEY, at INTEGER NOT NULL, mpan INTEGER NOT NULL, kind TEXT NOT NULL,
    rule TEXT NOT NULL, type TEXT NOT NULL, recipients TEXT NOT NULL, code TEXT NOT NULL, detail TEXT NOT NULL
);
INSERT INTO "steps" VALUES(1,1780300800,1000000000012,'received','requested','IF-031','','','{"supplier":"QUAL","service":"MS","provider":"MSVA","scenario":"MCA","effective":"2026-06-08","id":"e0"}');
INSERT INTO "steps" VALUES(2,1780300800,1000000000012,'sent','request-accepted','IF-032','QUAL','','{"response":"A","service":"MS"}');
INSERT INTO "steps" VALUES(3,1780300800,1000000000012,'sent','request-accepted','IF-033','MSVA','','{"service":"MS"}');
INSERT INTO "steps" VALUES(4,1780300800,1000000000012,'note','started','','','','{"supplier":"QUAL"}');
INSERT INTO "steps" VALUES(5,1780300800,1000000000012,'received','requested','IF-031','','','{"supplier":"QUAL","service":"DS","provider":"DSVA","scenario":"MCA","effective":"2026-06-08","id":"e1"}');
INSERT INTO "steps" VALUES(6,1780300800,1000000000012,'sent','request-accepted','IF-032','QUAL','','{"response":"A","service":"DS"}');
INSERT INTO "steps" VALUES(7,1780300800,1000000000012,'sent','request-accepted','IF-033','DSVA','','{"service":"DS"}');
INSERT INTO "steps" VALUES(8,1780318800,1000000000012,'received','answered','IF-034','','','{"service":"MS","accepted":true,"id":"e2"}');
INSERT INTO "steps" VALUES(9,1780318800,1000000000012,'sent','appointment-accepted','IF-035','QUAL,MSVA','','{"response":"A","service":"MS"}');
INSERT INTO "steps" VALUES(10,1780318800,1000000000012,'received','answered','IF-034','','','{"service":"DS","accepted":true,"id":"e3"}');
INSERT INTO "steps" VALUES(11,1780318800,1000000000012,'sent','appointment-accepted','IF-035','QUAL,DSVA','','{"response":"A","service":"DS"}');
INSERT INTO "steps" VALUES(12,1780351200,1000000000012,'sent','d0170-24','D0170','MOPA','24','{"service":"MS","provider":"MSVA"}');
INSERT INTO "steps" VALUES(13,1780351200,1000000000012,'sent','d0170-24','D0170','DCOA','24','{"service":"DS","provider":"DSVA"}');
INSERT INTO "steps" VALUES(14,1780873200,1000000000012,'sent','in-effect','IF-036','QUAL,MSVA,EELC,EES,ECS','','{"supplier":"QUAL","service":"MS","provider":"MSVA","scenario":"MCA","effective":"2026-06-08"}');
INSERT INTO "steps" VALUES(15,1780873200,1000000000012,'note','completed','','','','{}');
INSERT INTO "steps" VALUES(16,1780873200,1000000000012,'sent','in-effect','IF-036','QUAL,DSVA,EELC,EES,ECS','','{"supplier":"QUAL","service":"DS","provider":"DSVA","scenario":"MCA","effective":"2026-06-08"}');
INSERT INTO "steps" VALUES(17,1780995600,1000000000012,'received','reading','D0010','','','{"reading":"01=1000","role":"closing","to":"DCOA","from":"QUAL","reading_type":"U","read_on":"2026-06-08","meter":"M1","id":"D0010:QUAL:DCOA:20260609100000:0000000001:1"}');
INSERT INTO "steps" VALUES(18,1780995600,1000000000012,'received','reading','D0010','','','{"reading":"01=9999","role":"opening","to":"DSVA","from":"QUAL","reading_type":"U","read_on":"2026-06-08","meter":"M1","id":"D0010:QUAL:DSVA:20260609100000:0000000001:1"}');
INSERT INTO "steps" VALUES(19,1781082000,1000000000012,'received','reading','D0010','','','{"reading":"01=5","role":"closing","to":"DCOA","from":"QUAL","reading_type":"U","read_on":"2026-06-08","meter":"M1","id":"D0010:QUAL:DCOA:20260610100000:0000000001:1"}');
INSERT INTO "steps" VALUES(20,1781168400,1000000000012,'received','withdrawn-reading','D0010','','','{"reading":"01=5","role":"closing","to":"DCOA","from":"QUAL","reading_type":"W","read_on":"2026-06-08","meter":"M1","id":"D0010:QUAL:DCOA:20260611100000:0000000001:1"}');
INSERT INTO "steps" VALUES(21,1781254800,1000000000012,'received','reading','D0010','','','{"reading":"01=1000","role":"opening","to":"DSVA","from":"QUAL","reading_type":"C","read_on":"2026-06-11","meter":"M1","id":"D0010:QUAL:DSVA:20260612100000:0000000001:1"}');
INSERT INTO "steps" VALUES(22,1780992000,1000000000012,'received','transfer','D0150','','','{"to":"MSVA","id":"e4"}');
CREATE TABLE unscanned (mpan INTEGER PRIMARY KEY);
CREATE INDEX secondaries ON points (primary_mpan) WHERE primary_mpan IS NOT NULL;
CREATE INDEX timers ON changed (due) WHERE due IS NOT NULL;
CREATE INDEX stories ON steps (mpan);
CREATE INDEX set_aside_by_id ON set_aside (id);
COMMIT;
