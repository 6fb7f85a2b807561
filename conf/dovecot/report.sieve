# Tells awl-milter what a user puts into Junk, and what they take out of it.
# Install in /etc/dovecot/awl-milter, and compile it with sievec after each change.
require ["vnd.dovecot.pipe", "vnd.dovecot.imapsieve", "copy", "environment", "variables", "regex", "ihave"];

# Folders marked \Junk or \Trash count. So do these names, in any letter case, each between bars.
# A folder below Junk is Junk, and one below the trash is trash.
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
set :lower "from_path" "${from}";
set "to_name" "${to_path}";
set "from_name" "${from_path}";

# The prefixes of shared and public namespaces; and those of them in which a user's name comes next.
set :lower "namespaces" "(shared|public|other users)";
set :lower "others" "shared|other users";

# Just below INBOX, and in a shared mailbox, a folder goes by the last part of its name.
set "below" "^(inbox|${namespaces}([./].*)?)[./]([^./]+)$";
if string :regex "${to_name}" "${below}" { set "to_name" "${4}"; }
if string :regex "${from_name}" "${below}" { set "from_name" "${4}"; }

# A folder is also what the folders above it are. Sieve has no loops, so patterns pick out the top four of those:
# "paths" as A/B/C/D, A/B/C, A/B and A in groups 1 to 4, and "parts" as A, B, C and D in groups 1, 3, 5 and 7.
# Their other groups start or end with a separator, so they are no folder's name.
set "paths" "^(((([^./]*)([./][^./]*)?)([./][^./]*)?)([./][^./]*)?)[./]";
set "parts" "^([^./]*)[./](([^./]*)[./])?(([^./]*)[./])?(([^./]*)[./])?";
# Group 3 of each is what follows the prefix. The owner's name is not a folder's, though it be Bin.
set "in_others" "^(${others})([.][^.]+|/[^/]+)[./]?(.*)$";
set "in_public" "^${namespaces}([./])(.*)$";
set "in_own" "^((inbox)[./])?(.*)$";

if anyof (string :regex "${to_path}" "${in_others}", string :regex "${to_path}" "${in_public}") {
    set "above" "${parts}";
} elsif string :regex "${to_path}" "${in_own}" {
    set "above" "${paths}";
}
if string :regex "${3}" "${above}" {
    if string :contains "${junk}" ["|${1}|", "|${2}|", "|${3}|", "|${4}|", "|${5}|", "|${7}|"] {
        set "to_junk" "yes";
    }
    if string :contains "${trash}" ["|${1}|", "|${2}|", "|${3}|", "|${4}|", "|${5}|", "|${7}|"] {
        set "to_trash" "yes";
    }
}
if string :contains "${junk}" "|${to_name}|" { set "to_junk" "yes"; }
if string :contains "${trash}" "|${to_name}|" { set "to_trash" "yes"; }

if anyof (string :regex "${from_path}" "${in_others}", string :regex "${from_path}" "${in_public}") {
    set "above" "${parts}";
} elsif string :regex "${from_path}" "${in_own}" {
    set "above" "${paths}";
}
if string :regex "${3}" "${above}" {
    if string :contains "${junk}" ["|${1}|", "|${2}|", "|${3}|", "|${4}|", "|${5}|", "|${7}|"] {
        set "from_junk" "yes";
    }
    if string :contains "${trash}" ["|${1}|", "|${2}|", "|${3}|", "|${4}|", "|${5}|", "|${7}|"] {
        set "from_trash" "yes";
    }
}
if string :contains "${junk}" "|${from_name}|" { set "from_junk" "yes"; }
if string :contains "${trash}" "|${from_name}|" { set "from_trash" "yes"; }

if ihave "special-use" {
    if specialuse_exists "${to}" "\\Junk" { set "to_junk" "yes"; }
    if specialuse_exists "${to}" "\\Trash" { set "to_trash" "yes"; }
    if not string "${from}" "" {
        if specialuse_exists "${from}" "\\Junk" { set "from_junk" "yes"; }
        if specialuse_exists "${from}" "\\Trash" { set "from_trash" "yes"; }
    }
    if string :regex "${to}" "${paths}" {
        if anyof (specialuse_exists "${4}" "\\Junk", specialuse_exists "${3}" "\\Junk",
                  specialuse_exists "${2}" "\\Junk", specialuse_exists "${1}" "\\Junk") { set "to_junk" "yes"; }
        if anyof (specialuse_exists "${4}" "\\Trash", specialuse_exists "${3}" "\\Trash",
                  specialuse_exists "${2}" "\\Trash", specialuse_exists "${1}" "\\Trash") { set "to_trash" "yes"; }
    }
    if string :regex "${from}" "${paths}" {
        if anyof (specialuse_exists "${4}" "\\Junk", specialuse_exists "${3}" "\\Junk",
                  specialuse_exists "${2}" "\\Junk", specialuse_exists "${1}" "\\Junk") { set "from_junk" "yes"; }
        if anyof (specialuse_exists "${4}" "\\Trash", specialuse_exists "${3}" "\\Trash",
                  specialuse_exists "${2}" "\\Trash", specialuse_exists "${1}" "\\Trash") { set "from_trash" "yes"; }
    }
}

# A Junk folder that was put into the trash is trash.
if string "${to_trash}" "yes" { set "to_name" "trash"; }
elsif string "${to_junk}" "yes" { set "to_name" "junk"; }
if string "${from_trash}" "yes" { set "from_name" "trash"; }
elsif string "${from_junk}" "yes" { set "from_name" "junk"; }

# Another user's inbox has no name of its own: it is shared/USER.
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
    # Filing junk away withdraws the user's spam report. Without one, if we junked the message recently, serve
    # delivers that sender to this user. It does not say that anyone else wants such mail.
    if string "${to_name}" "inbox" { set "kind" "ham"; }
    elsif not string "${to_name}" "junk" { set "kind" "out"; }
} elsif string "${to_name}" "junk" {
    set "kind" "spam";
}

if not string "${kind}" "" {
    pipe :copy :try "awl-milter-report" ["${kind}"];
}
