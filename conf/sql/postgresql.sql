-- awl-milter's tables, for a login that may not create them, and the least rights that it needs.
-- Make the login and the database, then run this as the tables' owner:
--     createuser --pwprompt awl_milter && createdb awl
--     psql -v ON_ERROR_STOP=1 -f postgresql.sql awl
-- A table that is already there is left as it is. With another [store] table, change "awl" in every name.

BEGIN;

-- SpamAssassin 4's table. It leaves last_hit to the trigger.
DO $$
BEGIN
    IF to_regclass('awl') IS NULL THEN
        CREATE TABLE awl (
            username varchar(100) NOT NULL DEFAULT '',
            email    varchar(255) NOT NULL DEFAULT '',
            signedby varchar(255) NOT NULL DEFAULT '',
            ip       varchar(40) NOT NULL DEFAULT '',
            msgcount bigint NOT NULL DEFAULT '0',
            totscore double precision NOT NULL DEFAULT '0',
            last_hit timestamp NOT NULL DEFAULT CURRENT_TIMESTAMP,
            PRIMARY KEY (username, email, signedby, ip)
        );
        CREATE OR REPLACE FUNCTION awl_last_hit() RETURNS trigger LANGUAGE plpgsql
            AS 'BEGIN NEW.last_hit := now(); RETURN NEW; END';
        CREATE TRIGGER awl_last_hit BEFORE UPDATE ON awl FOR EACH ROW
            WHEN (NEW.last_hit = OLD.last_hit AND NEW.msgcount > OLD.msgcount) EXECUTE FUNCTION awl_last_hit();
    END IF;
END
$$;

-- For reports, stats, count_once and the reputation model.
CREATE TABLE IF NOT EXISTS awl_records_v1 (
    username varchar(80) NOT NULL DEFAULT '',
    owner    varchar(200) NOT NULL DEFAULT '',
    name     varchar(120) NOT NULL DEFAULT '',
    weight   double precision NOT NULL,
    total    double precision NOT NULL,
    time     double precision NOT NULL,
    note     varchar(45) NOT NULL,
    PRIMARY KEY (username, owner, name)
);

-- Enough for all but expire --compact, which only the tables' owner can do.
GRANT SELECT, INSERT, UPDATE, DELETE ON awl, awl_records_v1 TO awl_milter;

COMMIT;
