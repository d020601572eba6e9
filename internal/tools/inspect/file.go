package inspect

import (
	"bufio"
	"compress/gzip"
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"
)

// maxRecord bounds what is read for one packet, whatever length the file claims.
const maxRecord = 16 << 20

var (
	errNotCapture = errors.New("not a pcap or pcapng file; record one with tcpdump -w or Wireshark")
	errHugeRecord = fmt.Errorf("a record is over %d MiB", maxRecord>>20)
)

// A file reads pcap or pcapng, plain or gzipped.
type file struct {
	in     limitedReader
	pcap   *pcapgo.Reader
	pcapng *pcapgo.NgReader
}

// limitedReader fails once more than left bytes have been read.
type limitedReader struct {
	io.Reader
	left int
}

func (r *limitedReader) Read(b []byte) (int, error) {
	if r.left <= 0 {
		return 0, errHugeRecord
	}
	n, err := r.Reader.Read(b)
	r.left -= n
	return n, err
}

func openFile(r io.Reader) (*file, error) {
	const bufferSize = 1 << 16
	in := bufio.NewReaderSize(r, bufferSize)
	if magic, _ := in.Peek(2); string(magic) == "\x1f\x8b" { // an error recurs below
		unzipped, err := gzip.NewReader(in)
		if err != nil {
			return nil, fmt.Errorf("damaged gzip header: %w", err)
		}
		in = bufio.NewReaderSize(unzipped, bufferSize)
	}
	magic, err := in.Peek(4)
	switch {
	case errors.Is(err, io.EOF) && len(magic) == 0:
		return nil, errors.New("the file is empty")
	case errors.Is(err, io.EOF):
		return nil, errNotCapture
	case err != nil:
		return nil, err
	}
	f := &file{in: limitedReader{in, maxRecord}}
	switch binary.BigEndian.Uint32(magic) {
	case 0x0a0d0d0a:
		f.pcapng, err = pcapgo.NewNgReader(&f.in, pcapgo.NgReaderOptions{WantMixedLinkType: true})
	case 0xa1b2c3d4, 0xd4c3b2a1, 0xa1b23c4d, 0x4d3cb2a1:
		f.pcap, err = pcapgo.NewReader(&f.in)
	default:
		return nil, errNotCapture
	}
	if err != nil {
		return nil, fmt.Errorf("damaged file header: %w", err)
	}
	return f, nil
}

// A record is one captured frame. Its data is valid until the next is read.
type record struct {
	gopacket.CaptureInfo
	link    layers.LinkType
	data    []byte
	inbound bool // the file says so, outside the frame
}

// next returns io.EOF at the end, and io.ErrUnexpectedEOF inside a record.
func (f *file) next() (r record, err error) {
	f.in.left = maxRecord
	if f.pcap != nil {
		r.link = f.pcap.LinkType()
		r.data, r.CaptureInfo, err = f.pcap.ZeroCopyReadPacketData()
		if errors.Is(err, io.EOF) && r.CaptureLength > 0 {
			err = io.ErrUnexpectedEOF
		}
		return r, err
	}
	var options pcapgo.NgPacketOptions
	if r.data, r.CaptureInfo, options, err = f.pcapng.ZeroCopyReadPacketDataWithOptions(); err != nil {
		return r, err
	}
	r.link, _ = r.AncillaryData[0].(layers.LinkType)
	if options.Flags != nil && options.Flags.Direction == pcapgo.NgEpbFlagDirectionInbound {
		r.inbound = true
	}
	return r, nil
}

// device returns the name of the interface, if the file names just one.
func (f *file) device() string {
	if f.pcapng == nil || f.pcapng.NInterfaces() != 1 {
		return ""
	}
	described, _ := f.pcapng.Interface(0) // there is one
	return described.Name
}
