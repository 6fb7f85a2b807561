# Files mail by the adjusted score. Run it after the site's and the users' scripts (sieve_after).
require ["fileinto", "mailbox"];

# Where the milter gave no verdict, or was down, the scanner's stands.
if anyof (
    header :matches "X-AWL-Status" "Yes,*",
    allof (
        not header :matches "X-AWL-Status" "No,*",
        anyof (
            header :matches ["X-Spam-Flag", "X-Spam-Status", "X-Spam"] "Yes*",
            header :is "X-Rspamd-Action" ["add header", "rewrite subject"]
        )
    )
) {
    fileinto :create "Junk";
    stop;
}
