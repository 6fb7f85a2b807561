dnl Lines for sendmail.mc, ahead of the MAILER lines. Then rebuild sendmail.cf.
dnl The order matters: guard, then the scanner, then the milter.
dnl Keep the line that you have for your scanner, in place of the middle one, which is rspamd's.
dnl If you define confINPUT_MAIL_FILTERS, put awl-guard first in it and awl-milter last.
dnl An empty F= lets mail pass while that filter is down.
INPUT_MAIL_FILTER(`awl-guard', `S=inet:8894@127.0.0.1, F=, T=C:5s;S:10s;R:10s;E:30s')dnl
INPUT_MAIL_FILTER(`scanner', `S=inet:11332@127.0.0.1, F=, T=C:1m;S:4m;R:4m;E:10m')dnl
INPUT_MAIL_FILTER(`awl-milter', `S=inet:8895@127.0.0.1, F=, T=C:5s;S:10s;R:30s;E:30s')dnl
