-- One MariaDB session: builds a report in memory, and stores a little of it.
CREATE DATABASE IF NOT EXISTS shop;
USE shop;
SET max_heap_table_size = 64 << 20, tmp_table_size = 64 << 20, group_concat_max_len = 1 << 20;
CREATE TEMPORARY TABLE sales (id INT PRIMARY KEY, customer INT, note CHAR(120)) ENGINE = MEMORY;
INSERT INTO sales SELECT seq, seq * 7919 % 5000, REPEAT('x', seq % 120) FROM seq_1_to_30000;
SELECT COUNT(*) FROM (SELECT note, customer, SUM(id) FROM sales GROUP BY note, customer) AS totals;
EXECUTE IMMEDIATE CONCAT(
    'CREATE TABLE report_', CONNECTION_ID(),
    ' AS SELECT customer, GROUP_CONCAT(note ORDER BY id) AS notes FROM sales',
    ' WHERE customer < 500 GROUP BY customer');
DO SLEEP(2);
