-- A job small enough to run under Valgrind: sqlite3 :memory: '.read notes.sql'
CREATE TABLE notes(id INTEGER PRIMARY KEY, author TEXT, body TEXT);
WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 500)
INSERT INTO notes SELECT i, 'a' || (i * 7 % 23), printf('%.*c', i * 31 % 200, 'x') FROM n;
CREATE INDEX by_author ON notes(author);
SELECT author, length(group_concat(body)) FROM notes GROUP BY author;
DELETE FROM notes WHERE id % 3;
SELECT count(*) FROM notes;
