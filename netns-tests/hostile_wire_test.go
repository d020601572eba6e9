package netnstests

import (
	"encoding/binary"
	"errors"
	"net"
	"net/netip"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/shaperd/shaperd/fragment"
	"github.com/shaperd/shaperd/netns-tests/internal/lab"
	"github.com/shaperd/shaperd/rtps"
)

// madeUpWriter returns a writer, each of a participant of its own.
func madeUpWriter(number int) rtps.GUID {
	guid := rtps.GUID{Prefix: rtps.Prefix{0xee, 0xee}, Entity: 0x103}
	binary.BigEndian.PutUint32(guid.Prefix[8:], uint32(number))
	return guid
}

func messageFrom(b []byte, participant rtps.Prefix) []byte {
	return rtps.Header{Version: 0x0203, Vendor: rtps.VendorFastDDS, Prefix: participant}.Append(b)
}

// sampleMessage adds to b a message that holds d.
func sampleMessage(b []byte, writer rtps.GUID, d rtps.Data) []byte {
	d.Writer = writer.Entity
	return d.Append(messageFrom(b, writer.Prefix))
}

// An injector puts any bytes on a lab host's cable, toward one other host.
type injector struct {
	t        *testing.T
	from, to *lab.Host
	fd       int
	address  unix.SockaddrLinklayer
	sent     int
}

func newInjector(t *testing.T, from, to *lab.Host) *injector {
	in := &injector{t: t, from: from, to: to}
	to.Do(func() error {
		device, err := net.InterfaceByName(lab.Uplink)
		if err == nil {
			in.address.Halen = uint8(copy(in.address.Addr[:], device.HardwareAddr))
		}
		return err
	})
	from.Do(func() error {
		device, err := net.InterfaceByName(lab.Uplink)
		if err == nil {
			in.address.Ifindex = device.Index
			in.fd, err = unix.Socket(unix.AF_PACKET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
		}
		return err
	})
	t.Cleanup(func() { unix.Close(in.fd) })
	return in
}

// route leads to a port on which no node listens.
func (in *injector) route(ipv6 bool) fragment.Route {
	from, to := in.from.Addr, in.to.Addr
	if ipv6 {
		from, to = in.from.Addr6, in.to.Addr6
	}
	return fragment.Route{Src: netip.AddrPortFrom(from, 9000), Dst: netip.AddrPortFrom(to, 9000), TTL: 1}
}

func (in *injector) packet(ipv6 bool, ip []byte) {
	etherType := []byte{0x08, 0x00}
	if ipv6 {
		etherType = []byte{0x86, 0xdd}
	}
	in.address.Protocol = binary.NativeEndian.Uint16(etherType)
	// ENOBUFS says that something on the way dropped it.
	if err := unix.Sendto(in.fd, ip, 0, &in.address); err != nil && !errors.Is(err, unix.ENOBUFS) {
		in.t.Fatalf("send %d bytes: %v", len(ip), err)
	}
	in.sent++
}

func (in *injector) datagram(r fragment.Route, payload []byte) {
	in.packet(r.Dst.Addr().Is6(), sealed(r, payload))
}

func sealed(r fragment.Route, payload []byte) []byte {
	ip := append(make([]byte, r.Overhead(), r.Overhead()+len(payload)), payload...)
	r.Seal(ip, 0, true)
	return ip
}
