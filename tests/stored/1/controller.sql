BEGIN TRANSACTION;
CREATE TABLE caches (name TEXT PRIMARY KEY, status TEXT NOT NULL DEFAULT '{}', held TEXT NOT NULL DEFAULT '[]',
        drained INTEGER NOT NULL DEFAULT 0, requests INTEGER NOT NULL DEFAULT 0, hits INTEGER NOT NULL DEFAULT 0);
INSERT INTO "caches" VALUES('a','{"serving":true}','[]',0,7,0);
INSERT INTO "caches" VALUES('b','{"serving":true}','[]',1,0,0);
CREATE TABLE demand (time REAL NOT NULL, cache TEXT NOT NULL, url TEXT NOT NULL, requests INTEGER NOT NULL,
        bytes REAL NOT NULL, size REAL, offset REAL, hits INTEGER NOT NULL);
INSERT INTO "demand" VALUES(1772409660.0,'a','tv.example/x',7,700.0,100.0,NULL,0);
CREATE TABLE generations (number INTEGER PRIMARY KEY AUTOINCREMENT, made REAL NOT NULL, applied REAL,
        follows INTEGER NOT NULL, reason TEXT NOT NULL, content TEXT NOT NULL);
INSERT INTO "generations" VALUES(1,1772409900.0,1772409900.0,0,'operator','{"titles":[{"name":"tv.example/x","item":"tv.example/x","urls":["tv.example/x"],"size":100.0,"sources":{"a":null}},{"name":"tv.example/y","item":"tv.example/y","urls":["tv.example/y"],"size":100.0,"sources":{"b":null}}],"reactive":{"a":{"tv.example":0.0},"b":{"tv.example":0.0}},"reactive_share":0.0,"from_reactive":false,"notices":["The forecast wants 7 days of history, and uses what there is."]}');
CREATE TABLE purges (number INTEGER PRIMARY KEY AUTOINCREMENT, titles TEXT NOT NULL);
INSERT INTO "purges" VALUES(1,'["tv.example/y"]');
CREATE TABLE releases (time REAL NOT NULL, content TEXT NOT NULL);
INSERT INTO "releases" VALUES(1772500000.0,'{"time":1772500000.0,"files":[{"url":"tv.example/z","size":100.0}],"requests":null}');
CREATE TABLE settings (name TEXT PRIMARY KEY, value TEXT NOT NULL);
INSERT INTO "settings" VALUES('secret','"sample"');
INSERT INTO "settings" VALUES('generation','1');
INSERT INTO "settings" VALUES('purge','1');
CREATE TABLE streams (cache TEXT, stream TEXT, number INTEGER NOT NULL, PRIMARY KEY (cache, stream));
INSERT INTO "streams" VALUES('a','00000000',1);
CREATE INDEX demand_by_time ON demand (time);
DELETE FROM "sqlite_sequence";
INSERT INTO "sqlite_sequence" VALUES('generations',1);
INSERT INTO "sqlite_sequence" VALUES('purges',1);
COMMIT;
PRAGMA user_version = 1;
