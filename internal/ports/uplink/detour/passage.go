package detour

import (
	"errors"
	"fmt"
	"time"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/shaperd/shaperd/fragment"
	"github.com/shaperd/shaperd/internal/ports/packet"
	"github.com/shaperd/shaperd/internal/ports/sockopt"
)

// A Passage reads what the filters divert, and sends on all that the daemon does
// not take, enforcing the table as it goes.
type Passage struct {
	Table   *Table
	Out, In *Tap
	// Takes says whether the daemon wants an outbound message from that port. While
	// it is nil nothing is taken, and NACK_FRAG is hidden instead of translated.
	Takes func(from Port, message []byte) bool
	// Refused counts the packets that the kernel would not have back.
	Refused uint64

	fd          int
	mark        uint32
	address     unix.SockaddrLinklayer
	trains      trains
	reassembler *fragment.Reassembler
	framed      []byte
}

// OpenPassage returns a passage with a new table, and taps that are not bound yet.
func OpenPassage() (*Passage, error) {
	table, err := NewTable()
	if err != nil {
		return nil, err
	}
	out, err := openTap(false)
	if err != nil {
		return nil, errors.Join(err, table.Close())
	}
	in, err := openTap(false)
	if err != nil {
		return nil, errors.Join(err, table.Close(), out.File.Close())
	}
	return NewPassage(table, out, in)
}

// NewPassage takes over the table and the taps, even if it fails.
func NewPassage(table *Table, out, in *Tap) (*Passage, error) {
	p := &Passage{Table: table, Out: out, In: in, reassembler: fragment.NewReassembler(32)}
	var err error
	if p.fd, err = unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0); err != nil {
		return nil, errors.Join(fmt.Errorf("open a packet socket: %w", err), table.Close(), out.File.Close(), in.File.Close())
	}
	sockopt.GrowSendBuffer(p.fd, tapBuffer)
	return p, nil
}

// Close leaves the taps and the table to the other process.
func (p *Passage) Close() error {
	return errors.Join(unix.Close(p.fd), p.Out.File.Close(), p.In.File.Close(), p.Table.Close())
}

// Fill passes a batch of inbound packets, and reads one of outbound ones for Next.
// It reports whether there was any of either.
func (p *Passage) Fill() bool {
	busy := p.In.fill()
	for p.In.Pending() {
		p.inbound(p.In.take())
	}
	return p.Out.fill() || busy
}

// Pass is Fill and Next for one who takes nothing.
func (p *Passage) Pass() bool {
	defer p.passBatch()
	return p.Fill()
}

// PassUnlessLeased is Pass for the keeper of a daemon that may wake. If the lease is
// back once a batch has been read, its RTPS may be newer than the daemon's last look
// at what went by, and is dropped: the daemon would recut those samples.
func (p *Passage) PassUnlessLeased() {
	if p.Fill(); packet.Now() < p.Table.Lease() {
		p.Takes = func(Port, []byte) bool { return true }
	}
	p.passBatch()
	p.Takes = nil
}

func (p *Passage) passBatch() {
	for now := packet.Now(); p.Out.Pending(); {
		p.Next(now)
	}
}

// Next returns the batch's next frame that the daemon takes, and passes those before it.
func (p *Passage) Next(now time.Duration) (packet.Frame, bool) {
	for header := int(p.Table.Header.Load()); p.Out.Pending(); {
		var piece piece
		f, fate := p.Out.take(), passed
		if len(f.data) > header && piece.parse(f.data[header:]) {
			fate = p.judge(now, &piece)
		}
		switch {
		case fate == taken:
			return packet.Frame{IP: piece.ip, Hop: f.hop(header, false)}, true
		case fate != dropped && !piece.trimmed:
			p.send(p.Table.Out.Load(), f, header)
		}
	}
	return packet.Frame{}, false
}

func (f frame) hop(header int, inbound bool) (hop packet.Hop) {
	if header != 0 {
		hop.Peer, hop.Local = [6]byte(f.data), [6]byte(f.data[6:])
	}
	if inbound {
		return packet.Hop{Peer: hop.Local, Local: hop.Peer}
	}
	hop.Mark = f.mark
	return hop
}

func (p *Passage) judge(now time.Duration, piece *piece) (f fate) {
	switch message := piece.message(); {
	case piece.later:
		f = p.trains.follow(now, piece)
	case message == nil:
	case p.Takes != nil && p.Takes(piece.port(false), message):
		f = taken
	case p.Table.clashes(message):
		f = dropped
		p.Table.Drops.Add(1)
	case piece.more && !p.Table.Empty():
		f = guarded
	}
	if !piece.later {
		p.trains.lead(now, piece, f)
	}
	if f != guarded {
		return f
	}
	// A clash may lie in any fragment. Without the last, the others are of no use.
	if d, complete, _ := p.reassembler.Add(now, piece.ip); complete && p.Table.clashes(d.Payload) {
		p.Table.Drops.Add(1)
		return dropped
	}
	return passed
}

func (p *Passage) inbound(f frame) {
	header := int(p.Table.Header.Load())
	if len(f.data) < header+ipv4Header+udpHeader {
		return
	}
	var piece piece
	ip := f.data[header:]
	if piece.parse(ip) {
		p.Table.rewrite(&piece, p.Takes != nil)
	}
	if ip[0]>>4 == 6 {
		ip[7] = returnTTL
	} else {
		before := be.Uint16(ip[8:])
		ip[8] = returnTTL
		mend(ip[10:], before, be.Uint16(ip[8:]))
	}
	p.send(p.Table.In.Load(), f, header)
}

// send puts a frame back. One from a link without headers gets one for the veth.
func (p *Passage) send(device int32, f frame, header int) {
	if len(f.data) <= header {
		return
	}
	protocol := uint16(unix.ETH_P_IP)
	if f.data[header]>>4 == 6 {
		protocol = unix.ETH_P_IPV6
	}
	if header == 0 {
		p.framed = append(append(p.framed[:0], plainMAC...), plainMAC...)
		p.framed = append(be.AppendUint16(p.framed, protocol), f.data...)
		f.data = p.framed
	}
	if f.mark != p.mark && unix.SetsockoptInt(p.fd, unix.SOL_SOCKET, unix.SO_MARK, int(f.mark)) == nil {
		p.mark = f.mark
	}
	p.address.Ifindex, p.address.Protocol = int(device), nl.Swap16(protocol)
	if unix.Sendto(p.fd, f.data, 0, &p.address) != nil {
		p.Refused++
	}
}
