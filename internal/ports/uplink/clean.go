package uplink

import (
	"errors"
	"fmt"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Clean removes what a crash left on an interface, its guard and ledger
// included. It fails while a shaperd is running there.
func Clean(iface, stateDir string) error {
	nl, err := netlink.NewHandle(unix.NETLINK_ROUTE)
	if err != nil {
		return fmt.Errorf("open a netlink socket: %w", err)
	}
	defer nl.Close()
	uplink, err := findLink(nl, iface)
	if err != nil {
		return err
	}
	if err := checkPrivileges(); err != nil {
		return err
	}
	name := iface
	if uplink != nil {
		name = uplink.Attrs().Name
	}
	lock, err := awaitDevice(nl, name)
	if err != nil {
		return err
	}
	defer lock.close()
	if uplink != nil {
		err = removeFilters(nl, uplink.Attrs().Index, false)
	}
	return errors.Join(err, removePairs(nl, name), removeLedgerFile(ledgerPath(stateDir, iface)))
}
