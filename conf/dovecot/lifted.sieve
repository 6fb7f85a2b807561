# Files what the milter judged spam and the scanner did not. Run it right after your own rule for flagged mail.
require ["fileinto", "mailbox"];

if allof (
    header :matches "X-AWL-Status" "Yes,*",
    not header :matches ["X-Spam-Flag", "X-Spam-Status", "X-Spam"] "Yes*",
    not header :is "X-Rspamd-Action" ["add header", "rewrite subject"]
) {
    fileinto :create "Junk";
    stop;
}
