require ["vnd.dovecot.pipe", "copy", "imapsieve"];

pipe :copy "awl-milter-learn" ["--spam"];
