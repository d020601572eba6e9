package neighbour

import (
	"encoding/binary"

	"golang.org/x/sys/unix"
)

// A lookout tells whether the kernel is asking for any neighbour, at a fraction
// of the cost of reading the tables: it keeps its socket and allocates nothing.
type lookout struct {
	fd      int
	request [unix.SizeofNlMsghdr + unix.SizeofNdMsg]byte
	answer  [8 << 10]byte
}

func openLookout() (*lookout, error) {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, unix.NETLINK_ROUTE)
	l := &lookout{fd: fd}
	binary.NativeEndian.PutUint32(l.request[:], uint32(len(l.request)))
	binary.NativeEndian.PutUint16(l.request[4:], unix.RTM_GETNEIGH)
	binary.NativeEndian.PutUint16(l.request[6:], unix.NLM_F_REQUEST|unix.NLM_F_DUMP)
	return l, err
}

// asking reports whether an entry is incomplete, on any interface, or that it cannot tell.
func (l *lookout) asking() (found bool) {
	const stateAt = unix.SizeofNlMsghdr + 8 // in struct ndmsg
	native := binary.NativeEndian
	// If this fails, what is left of the last dump is still to be read.
	_, err := unix.Write(l.fd, l.request[:])
	for found = err != nil; ; {
		n, err := unix.Read(l.fd, l.answer[:])
		if err != nil || n == 0 {
			return true
		}
		for b := l.answer[:n]; len(b) >= unix.SizeofNlMsghdr; {
			length := max(int(native.Uint32(b)+3)&^3, unix.SizeofNlMsghdr)
			switch native.Uint16(b[4:]) {
			case unix.NLMSG_DONE:
				return found
			case unix.RTM_NEWNEIGH:
				found = found || len(b) < stateAt+2 || native.Uint16(b[stateAt:]) == unix.NUD_INCOMPLETE
			}
			b = b[min(length, len(b)):]
		}
	}
}
