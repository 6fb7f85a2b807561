# Files mail by the adjusted score. Run it before users' scripts (sieve_before).
require ["fileinto", "mailbox"];

if header :matches "X-AWL-Status" "Yes,*" {
    fileinto :create "Junk";
    stop;
}

# The milter was down, so the scanner's verdict stands.
if allof (not exists "X-AWL-Status", header :matches "X-Spam-Status" "Yes,*") {
    fileinto :create "Junk";
    stop;
}
