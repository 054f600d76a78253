# Starts a Grid Engine of one node in $SGE_ROOT, and stays. It needs root, and namespaces of its own.
set -e
common=$SGE_ROOT/default/common shipped=/usr/share/gridengine
mkdir -p "$common" "$SGE_ROOT"/{spool,master,node}
cd "$SGE_ROOT"
ln -s /var/lib/gridengine/{bin,lib,util,utilbin} .
hostname node
ip link set lo up
# Grid Engine wants a name and an address that lead to each other.
printf '127.0.0.1 node\n127.0.0.2 localhost\n' > hosts
mount --bind hosts /etc/hosts
echo node > "$common/act_qmaster"
sed -e 's/sgeadmin/none/' -e "s|/var/spool/gridengine/spooldb|$PWD/spool|" -e "s|/var/spool/gridengine/qmaster|$PWD/master|" \
    $shipped/default-bootstrap > "$common/bootstrap"
sed -e "s|/var/spool/gridengine/execd|$PWD/node|" -e 's/^\(min_.id\).*/\1 0/' -e 's|^mailer.*|mailer /bin/true|' \
    -e 's/^login_shells.*/login_shells none/' -e 's/^load_report_time.*/load_report_time 00:00:02/' \
    $shipped/default-configuration > configuration
/usr/lib/gridengine/spoolinit berkeleydb libspoolb "$PWD/spool" init
/usr/lib/gridengine/spooldefaults configuration configuration
/usr/lib/gridengine/spooldefaults complexes $shipped/util/resources/centry
/usr/lib/gridengine/spooldefaults usersets $shipped/util/resources/usersets
/usr/lib/gridengine/spooldefaults managers root

SGE_ND=1 sge_qmaster > master.log 2>&1 &
until qconf -sh > /dev/null 2>&1; do sleep 0.1; done
qconf -as node
qconf -ssconf | sed -e 's/^\(schedule_interval\).*/\1 0:0:1/' -e 's/^\(flush_.*_sec\).*/\1 1/' \
    -e 's/^\(job_load_adjustments\).*/\1 NONE/' > scheduler
qconf -Msconf scheduler
SGE_ND=1 sge_execd > node.log 2>&1 &
qconf -sq | sed -e 's/^qname.*/qname all.q/' -e 's/^hostlist.*/hostlist node/' -e 's/^slots.*/slots 16/' \
    -e 's/^\(load_thresholds\|pe_list\).*/\1 NONE/' > queue
qconf -Aq queue
until qselect -qs u > /dev/null 2>&1; [ $? != 0 ]; do sleep 0.1; done
echo the cell is ready
wait
