#!/usr/bin/perl
# The peer: the installed SpamAssassin with one reputation plugin, or none, and no other rule, offline.
#
#   spamassassin.pl awl|txrep|none STATE_FOLDER MBOX [LABELS]
#
# Each message's X-Spam-Score is its score. One JSON object a message is printed. With LABELS, a
# wrong verdict on every second message is reported: to TxRep by learning, to AWL by listing the sender.
use strict;
use warnings;
use JSON::PP;
use Mail::SpamAssassin;
use Mail::SpamAssassin::AutoWelcomelist;
use Mail::SpamAssassin::Plugin;

my ($model, $folder, $mbox_path, $labels_path) = @ARGV;
my ($score, %lookup);

{
    package HeaderScore;
    use parent -norequire, 'Mail::SpamAssassin::Plugin';
    sub parsed_metadata { $_[1]{permsgstatus}->got_hit('SCANNER', '', score => $score) if $score }
}

{
    no warnings 'redefine';
    my $pack = \&Mail::SpamAssassin::AutoWelcomelist::pack_addr;
    *Mail::SpamAssassin::AutoWelcomelist::pack_addr = sub {
        my $key = &$pack;
        %lookup = (key => $key, origin_ip => $_[2]) unless %lookup;
        return $key;
    };
}

my %plugin = (
    awl   => ['AWL',   'check_from_in_auto_welcomelist', ''],
    txrep => ['TxRep', 'check_senders_reputation',       'use_txrep 1'],
    none  => ['AWL',   'check_from_in_auto_welcomelist', 'score HISTORY 0'],
);
my ($module, $test, $switch) = @{ $plugin{$model} };
mkdir $folder;
my $assassin = Mail::SpamAssassin->new({
    local_tests_only => 1, dont_copy_prefs => 1, username => 'GLOBAL', userstate_dir => $folder,
    site_rules_filename => $folder, userprefs_filename => '/dev/null', config_text => <<"END" });
loadplugin Mail::SpamAssassin::Plugin::Check
loadplugin Mail::SpamAssassin::Plugin::$module
$switch
header HISTORY eval:$test()
priority HISTORY 1000
tflags HISTORY noautolearn
meta SCANNER 0
use_bayes 0
dns_available no
dns_server 127.0.0.1
util_rb_tld com net org
originating_ip_headers X-Yahoo-Post-IP X-Originating-IP X-Apparently-From X-SenderIP X-AOL-IP
originating_ip_headers X-MS-Exchange-CrossTenant-OriginalAttributedTenantConnectingIp
END
$assassin->{plugins}->register_plugin(HeaderScore->new($assassin));
$assassin->init(1);

sub contents { local $/; open my $file, '<:raw', $_[0] or die "$_[0]: $!\n"; return scalar <$file> }
my @truth = $labels_path ? contents($labels_path) =~ /(ham|spam)/g : ();
my $encoder = JSON::PP->new->ascii;
my $place = 0;

for my $text (grep { length } split /^From [^\n]*\n/m, contents($mbox_path)) {
    $score = $text =~ /^X-Spam-Score: *(\S+)/mi ? 0 + $1 : 0;
    %lookup = ();
    my $mail   = $assassin->parse($text);
    my $result = $assassin->check($mail);
    my $total  = $result->get_score;
    my @hops   = map { $_->{ip} } map { @{ $result->{"relays_$_"} } } qw(trusted untrusted);
    print $encoder->encode({ %lookup, relays => \@hops, adjusted => 0 + sprintf '%.3f', $total }), "\n";

    my $label = $truth[ $place++ ];
    if ($label && !($place % 2) && $label ne ($total >= 5 ? 'spam' : 'ham')) {
        if ($model eq 'txrep') {
            $assassin->call_plugins('learn_message', { msg => $mail, isspam => $label eq 'spam' });
        } elsif (my $address = $result->get('From:addr')) {
            my $method = 'add_address_to_' . ($label eq 'spam' ? 'blocklist' : 'welcomelist');
            $assassin->$method($address);
        }
    }
    $_->finish for $result, $mail;
}
