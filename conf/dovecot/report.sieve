# Tells awl-milter what a user puts into Junk, and what they take out of it.
# Install in /etc/dovecot/awl-milter, and compile it with sievec after each change.
require ["vnd.dovecot.pipe", "vnd.dovecot.imapsieve", "copy", "environment", "variables", "regex", "ihave"];

# Folders marked \Junk or \Trash count. So do these names, in any letter case, each between bars.
set :lower "junk" "|Junk|Spam|Junk E-mail|Junk Email|";
set :lower "trash" "|Trash|Deleted Items|Deleted Messages|Deleted|Bin|Papierkorb|Gelöschte Elemente|Gelöschte Objekte|
|Corbeille|Éléments supprimés|Papelera|Elementos eliminados|Cestino|Posta eliminata|Prullenbak|Verwijderde items|
|Lixeira|Itens Excluídos|Kosz|Koš|Papperskorg|Papirkurv|Roskakori|Корзина|Удаленные|ゴミ箱|已删除|";

if environment :matches "imap.mailbox" "*" { set "to" "${1}"; }
# A move is a COPY too. An APPEND comes from nowhere, though Dovecot names its target.
if allof (environment :is "imap.cause" "COPY", environment :matches "vnd.dovecot.mailbox-from" "*") {
    set "from" "${1}";
}

# In Dovecot 2.3, the string test heeds letter case.
set :lower "to_path" "${to}";
set :lower "to_name" "${to}";
set :lower "from_name" "${from}";

# Just below INBOX, and in a shared mailbox, a folder goes by the last part of its name.
set :lower "below" "^(INBOX|(shared|public|other users)([./].*)?)[./]([^./]+)$";
if string :regex "${to_name}" "${below}" { set "to_name" "${4}"; }
if string :regex "${from_name}" "${below}" { set "from_name" "${4}"; }

if string :contains "${junk}" "|${to_name}|" { set "to_name" "junk"; }
if string :contains "${trash}" "|${to_name}|" { set "to_name" "trash"; }
if string :contains "${junk}" "|${from_name}|" { set "from_name" "junk"; }
if ihave "special-use" {
    if specialuse_exists "${to}" "\\Junk" { set "to_name" "junk"; }
    if specialuse_exists "${to}" "\\Trash" { set "to_name" "trash"; }
    if allof (not string "${from}" "", specialuse_exists "${from}" "\\Junk") { set "from_name" "junk"; }
}

# Another user's inbox has no name of its own: it is shared/USER.
set :lower "others" "shared|other users";
if allof (not string "${to_name}" ["junk", "trash"], string :regex "${to_path}" "^(${others})([.][^.]+|/[^/]+)$") {
    set "to_name" "inbox";
}

if string "${to_name}" "trash" {
    # Deleting a message says nothing about it.
} elsif string "${from}" "" {
    # This may be a move or a migration. serve tells them apart, and both need a message that it has judged.
    if exists "X-AWL-Status" {
        if string "${to_name}" "junk" { set "kind" "in-junk"; }
        elsif string "${to_name}" "inbox" { set "kind" "in-inbox"; }
        else { set "kind" "out"; }
    }
} elsif string "${from_name}" "junk" {
    # Filing junk away withdraws a spam report, but does not say that it was wanted.
    if string "${to_name}" "inbox" { set "kind" "ham"; }
    elsif not string "${to_name}" "junk" { set "kind" "out"; }
} elsif string "${to_name}" "junk" {
    set "kind" "spam";
}

if not string "${kind}" "" {
    pipe :copy :try "awl-milter-report" ["${kind}"];
}
