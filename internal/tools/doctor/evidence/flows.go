package evidence

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"net/netip"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

const (
	maxFlows  = 1024
	zenohPort = 7447
)

// headers is what opens a packet. A later IP fragment has no ports or payload.
type headers struct {
	protocol byte
	src, dst netip.AddrPort
	payload  []byte
	later    bool
}

func parseHeaders(ip []byte) (h headers, ok bool) {
	var src, dst netip.Addr
	var body []byte
	switch {
	case len(ip) >= 20 && ip[0]>>4 == 4:
		h.protocol, h.later = ip[9], binary.BigEndian.Uint16(ip[6:])&0x1fff != 0
		src, dst, body = netip.AddrFrom4([4]byte(ip[12:])), netip.AddrFrom4([4]byte(ip[16:])), ip[min(4*int(ip[0]&0xf), len(ip)):]
	case len(ip) >= 40 && ip[0]>>4 == 6:
		h.protocol = ip[6]
		src, dst, body = netip.AddrFrom16([16]byte(ip[8:])), netip.AddrFrom16([16]byte(ip[24:])), ip[40:]
		if h.protocol == unix.IPPROTO_FRAGMENT && len(body) >= 8 {
			h.protocol, h.later, body = body[0], binary.BigEndian.Uint16(body[2:])>>3 != 0, body[8:]
		}
	default:
		return h, false
	}
	var from, to uint16
	if length := transportHeader(h.protocol, body); length > 0 && !h.later {
		from, to, h.payload = binary.BigEndian.Uint16(body), binary.BigEndian.Uint16(body[2:]), body[min(length, len(body)):]
	}
	h.src, h.dst = netip.AddrPortFrom(src, from), netip.AddrPortFrom(dst, to)
	return h, true
}

func transportHeader(protocol byte, body []byte) int {
	switch {
	case protocol == unix.IPPROTO_UDP && len(body) >= 8:
		return 8
	case protocol == unix.IPPROTO_TCP && len(body) >= 20:
		return 4 * int(body[12]>>4)
	}
	return 0
}

func (h *headers) rtps() bool {
	return h.protocol == unix.IPPROTO_UDP && (bytes.HasPrefix(h.payload, []byte("RTPS")) || bytes.HasPrefix(h.payload, []byte("RTPX")))
}

// flows counts what is sent that is not RTPS over UDP.
type flows map[flowKey]*flow

type flowKey struct {
	localPort
	to netip.AddrPort
}

type flow struct {
	bytes int
	dds   bool
}

func (all flows) add(h *headers, size int) {
	if h.later || h.rtps() || !slices.Contains([]byte{unix.IPPROTO_TCP, unix.IPPROTO_UDP, unix.IPPROTO_ESP}, h.protocol) {
		return
	}
	key := flowKey{localPort{h.protocol, h.src.Port()}, h.dst}
	if all[key] == nil {
		if len(all) >= maxFlows {
			return
		}
		all[key] = &flow{}
	}
	all[key].bytes += size
	// Fast DDS puts a header of its own before each message on a connection.
	all[key].dds = all[key].dds || bytes.HasPrefix(h.payload, []byte("RTCP")) || bytes.HasPrefix(h.payload, []byte("RTPS"))
}

func (all flows) list(seconds float64, process func(localPort) string) (list []Flow) {
	for key, f := range all {
		out := Flow{Protocol: UDP, To: key.to, Process: process(key.localPort), BitRate: bitRate(f.bytes, seconds)}
		switch {
		case key.protocol == unix.IPPROTO_ESP:
			out.Protocol = IPsec
		case key.protocol == unix.IPPROTO_TCP && f.dds:
			out.Protocol = DDSOverTCP
		case key.protocol == unix.IPPROTO_TCP && (key.port == zenohPort || key.to.Port() == zenohPort),
			strings.Contains(out.Process, "zenoh") && !key.to.Addr().IsMulticast():
			out.Protocol = Zenoh
		case key.protocol == unix.IPPROTO_TCP:
			out.Protocol = TCP
		}
		list = append(list, out)
	}
	slices.SortFunc(list, func(a, b Flow) int { return cmp.Or(cmp.Compare(b.BitRate, a.BitRate), a.To.Compare(b.To)) })
	return list
}

func bitRate(bytes int, seconds float64) float64 { return 8 * float64(bytes) / seconds }
