package lab

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"

	"github.com/shaperd/shaperd/rtps"
)

// Capture records a host's cable in both directions, at the place where Wire
// counts. Reading it stops it.
type Capture struct {
	Path string // a pcap file

	host    *Host
	tcpdump *Process
}

// Packet is a captured IP packet.
type Packet struct {
	Time      time.Time
	Src, Dst  netip.AddrPort // the ports are 0 unless it is unfragmented UDP
	TTL, DSCP uint8
	Fragment  bool
	WireBytes int
	Payload   []byte // of unfragmented UDP
}

// Capture starts recording.
func (h *Host) Capture() *Capture {
	h.net.t.Helper()
	return h.capture(h.net.Air.attributes(h.Name).MTU + 18)
}

// CaptureHeaders is Capture without payloads, for high rates.
func (h *Host) CaptureHeaders() *Capture {
	h.net.t.Helper()
	return h.capture(64)
}

func (h *Host) capture(snapLength int) *Capture {
	n := h.net
	n.t.Helper()
	c := &Capture{Path: filepath.Join(n.Dir, fmt.Sprintf("%s-%d.pcap", h.Name, n.ids.Add(1))), host: h}
	// tcpdump writes to a descriptor, as AppArmor restricts the files it opens.
	file, err := os.Create(c.Path)
	n.check(err, "create the capture")
	defer file.Close()
	cmd := exec.Command("tcpdump", "-i", h.Name, "-s", strconv.Itoa(snapLength), "-B", "32768", "-Z", "root", "--immediate-mode", "-w", "-")
	cmd.Stdout = file
	c.tcpdump = n.Air.Start(cmd)
	if !Within(startTimeout, func() bool { return strings.Contains(c.tcpdump.Stderr(), "listening on") }) {
		n.t.Fatalf("tcpdump did not start: %s", c.tcpdump.Stderr())
	}
	return c
}

// Stop completes the file, and fails if the recorder lost packets.
func (c *Capture) Stop() {
	t := c.host.net.t
	t.Helper()
	if !c.tcpdump.Running() {
		return
	}
	time.Sleep(100 * time.Millisecond) // tcpdump abandons what it has not read
	c.tcpdump.Signal(syscall.SIGINT)
	if report := c.tcpdump.Wait(startTimeout).Stderr; !strings.Contains(report, "\n0 packets dropped by kernel") {
		t.Fatalf("the capture is incomplete: %s", report)
	}
}

// Tshark returns a line for each packet that matches a display filter: the
// fields separated by tabs, or with none a summary. Checksums are verified.
func (c *Capture) Tshark(filter string, fields ...string) []string {
	c.host.net.t.Helper()
	c.Stop()
	// Dissecting is heavy, and must not starve the scenarios that run beside it.
	args := []string{"-n", "19", "tshark", "-n", "-r", c.Path, "-Y", filter,
		"-o", "ip.check_checksum:TRUE", "-o", "udp.check_checksum:TRUE", "-o", "udp.try_heuristic_first:TRUE"}
	if len(fields) > 0 {
		args = append(args, "-T", "fields")
	}
	for _, field := range fields {
		args = append(args, "-e", field)
	}
	return strings.FieldsFunc(c.host.net.Air.Run("nice", args...), func(r rune) bool { return r == '\n' })
}

// Faults returns the packets from the host that tshark finds malformed or
// with a bad checksum.
func (c *Capture) Faults() []string {
	c.host.net.t.Helper()
	return c.Tshark(fmt.Sprintf(`eth.src == %s && (_ws.malformed || _ws.expert.severity == error ||
		ip.checksum.status == 0 || udp.checksum.status == 0)`, c.host.attributes(Uplink).HardwareAddr))
}

// Packets returns every IP packet, in order.
func (c *Capture) Packets() []Packet {
	n := c.host.net
	n.t.Helper()
	c.Stop()
	file, err := os.Open(c.Path)
	n.check(err, "open the capture")
	defer file.Close()
	reader, err := pcapgo.NewReader(bufio.NewReader(file))
	n.check(err, "read the capture")
	var packets []Packet
	for {
		frame, info, err := reader.ReadPacketData()
		if errors.Is(err, io.EOF) {
			return packets
		}
		n.check(err, "read the capture")
		if p := decode(frame); p.Src.IsValid() {
			p.Time, p.WireBytes = info.Timestamp, info.Length
			packets = append(packets, p)
		}
	}
}

// UserData returns the packet's DATA and DATA_FRAG from applications' writers.
func (p Packet) UserData() (data []rtps.Data) {
	message, err := rtps.Parse(p.Payload)
	if err != nil {
		return nil
	}
	for sub, ok := message.Next(); ok; sub, ok = message.Next() {
		if sub.Kind != rtps.KindData && sub.Kind != rtps.KindDataFrag {
			continue
		}
		if d, err := rtps.ParseData(sub); err == nil && !d.Writer.Builtin() {
			data = append(data, d)
		}
	}
	return data
}

func decode(frame []byte) (p Packet) {
	var src, dst netip.Addr
	var srcPort, dstPort uint16
	for _, layer := range gopacket.NewPacket(frame, layers.LayerTypeEthernet, gopacket.NoCopy).Layers() {
		switch l := layer.(type) {
		case *layers.IPv4:
			src, dst = netip.AddrFrom4([4]byte(l.SrcIP)), netip.AddrFrom4([4]byte(l.DstIP))
			p.TTL, p.DSCP = l.TTL, l.TOS>>2
			p.Fragment = l.Flags&layers.IPv4MoreFragments != 0 || l.FragOffset != 0
		case *layers.IPv6:
			src, dst = netip.AddrFrom16([16]byte(l.SrcIP)), netip.AddrFrom16([16]byte(l.DstIP))
			p.TTL, p.DSCP = l.HopLimit, l.TrafficClass>>2
		case *layers.IPv6Fragment:
			p.Fragment = true
		case *layers.UDP:
			srcPort, dstPort, p.Payload = uint16(l.SrcPort), uint16(l.DstPort), l.Payload
		}
	}
	p.Src, p.Dst = netip.AddrPortFrom(src, srcPort), netip.AddrPortFrom(dst, dstPort)
	return p
}
