-- awl-milter's tables in MySQL or MariaDB, for a login that may not create them, and the least rights that it needs.
-- Make the login and the database, then run this as an admin:
--     CREATE USER 'awl_milter'@'localhost' IDENTIFIED BY '...'; CREATE DATABASE awl;
--     mysql awl < mysql.sql
-- A table that is already there is left as it is. With another [store] table, change "awl" in every name.
-- If the milter is on another host, name that in place of localhost.

-- SpamAssassin 4's table.
CREATE TABLE IF NOT EXISTS awl (
    username varchar(100) NOT NULL DEFAULT '',
    email    varbinary(255) NOT NULL DEFAULT '',
    signedby varchar(255) NOT NULL DEFAULT '',
    ip       varchar(40) NOT NULL DEFAULT '',
    msgcount bigint NOT NULL DEFAULT 0,
    totscore double NOT NULL DEFAULT 0,
    last_hit timestamp NOT NULL DEFAULT CURRENT_TIMESTAMP ON UPDATE CURRENT_TIMESTAMP,
    PRIMARY KEY (username, email, signedby, ip)
) ENGINE=InnoDB CHARSET=utf8mb4 COLLATE=utf8mb4_bin;

-- For reports, stats, count_once and the reputation model.
CREATE TABLE IF NOT EXISTS awl_records_v1 (
    username varchar(80) NOT NULL DEFAULT '',
    owner    varchar(200) NOT NULL DEFAULT '',
    name     varchar(120) NOT NULL DEFAULT '',
    weight   double NOT NULL,
    total    double NOT NULL,
    time     double NOT NULL,
    note     varchar(45) NOT NULL,
    PRIMARY KEY (username, owner, name)
) ENGINE=InnoDB CHARSET=utf8mb4 COLLATE=utf8mb4_bin;

-- Enough for every command.
GRANT SELECT, INSERT, UPDATE, DELETE ON awl TO 'awl_milter'@'localhost';
GRANT SELECT, INSERT, UPDATE, DELETE ON awl_records_v1 TO 'awl_milter'@'localhost';
