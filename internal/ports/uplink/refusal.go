package uplink

import (
	"errors"
	"fmt"
	"net"
	"os"
	"strings"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// findLink returns nil, and no error, if there is no such interface.
func findLink(nl *netlink.Handle, name string) (netlink.Link, error) {
	if name == "" || strings.ContainsAny(name, "/% \t\r\n\x00") {
		return nil, fmt.Errorf("%q cannot be an interface's name: \"ip link\" lists them", name)
	}
	link, err := nl.LinkByName(name)
	if errors.As(err, new(netlink.LinkNotFoundError)) {
		return nil, nil
	}
	if err != nil {
		return nil, fmt.Errorf("look up interface %s: %w", name, err)
	}
	return link, nil
}

func missingInterface(nl *netlink.Handle, name string) error {
	links, _ := dump(nl.LinkList)
	var names []string
	for _, l := range links {
		if a := l.Attrs(); a.Flags&net.FlagLoopback == 0 && !strings.HasPrefix(a.Name, deviceName("")) {
			names = append(names, a.Name)
		}
	}
	if len(names) == 0 || len(names) > 8 {
		return fmt.Errorf("there is no interface %s: name one that \"ip link\" lists", name)
	}
	return fmt.Errorf("there is no interface %s: name one of %s", name, strings.Join(names, ", "))
}

// linkHeader returns the size of what tc programs find before the IP header.
func linkHeader(link netlink.Link) (int, error) {
	switch a := link.Attrs(); {
	case a.Flags&net.FlagLoopback != 0:
		return 0, fmt.Errorf("%s is the loopback interface: name the one that leads to the other hosts", a.Name)
	case a.EncapType == "ether":
		return ethernetHeader, nil
	case a.EncapType == "infiniband", strings.HasPrefix(a.EncapType, "ieee802"), a.EncapType == "can":
		return 0, fmt.Errorf("%s is of type %s: name an Ethernet, Wi-Fi or plain IP interface", a.Name, a.EncapType)
	}
	return 0, nil
}

func has(capability int) bool {
	var sets [2]unix.CapUserData
	if unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &sets[0]) != nil {
		return true // trying will tell
	}
	return sets[capability/32].Effective>>(capability%32)&1 != 0
}

// checkPrivileges names all that is missing at once, before anything is changed.
func checkPrivileges() error {
	var missing []string
	if !has(unix.CAP_NET_ADMIN) {
		missing = append(missing, "CAP_NET_ADMIN")
	}
	if !has(unix.CAP_NET_RAW) {
		missing = append(missing, "CAP_NET_RAW")
	}
	if missing == nil {
		return nil
	}
	return lacking(append(missing, missingForBPF()...)...)
}

// missingForBPF includes CAP_PERFMON, without which older verifiers are stricter.
func missingForBPF() (missing []string) {
	if has(unix.CAP_SYS_ADMIN) {
		return nil
	}
	if !has(unix.CAP_BPF) {
		missing = append(missing, "CAP_BPF")
	}
	if !has(unix.CAP_PERFMON) {
		missing = append(missing, "CAP_PERFMON")
	}
	return missing
}

func lacking(missing ...string) error {
	return fmt.Errorf("%w: run as root (sudo), or grant %s", os.ErrPermission, strings.Join(missing, ", "))
}

func explainBPF(err error) error {
	// The library's own probes hide what the kernel answers.
	if _, _, errno := unix.Syscall(unix.SYS_BPF, unix.BPF_PROG_LOAD, 0, 0); errno == unix.ENOSYS {
		return errors.New("the kernel lacks CONFIG_BPF_SYSCALL")
	}
	if missing := missingForBPF(); missing != nil {
		return lacking(missing...)
	}
	if errors.Is(err, unix.EPERM) {
		return fmt.Errorf("the kernel does not let this process load BPF programs: run as the host's root, "+
			"outside a user namespace, and before Linux 5.11 with \"ulimit -l unlimited\": %w", unix.EPERM)
	}
	return fmt.Errorf("%w (shaperd needs Linux 5.10 or later)", err)
}
