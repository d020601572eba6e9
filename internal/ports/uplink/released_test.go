package uplink

import (
	"bytes"
	"compress/gzip"
	"encoding/binary"
	"io"
	"math"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/shaperd/shaperd/internal/ports/packet"
	"github.com/shaperd/shaperd/rtps"
)

// The first release wrote this ledger. Never regenerate it: an upgrade finds
// such a file. It has an erased record, a rewritten one, and one in the last slot.
func TestReleasedLedgerOpens(t *testing.T) {
	if binary.NativeEndian.Uint16([]byte{1, 0}) != 1 {
		t.Skip("a ledger is in its host's byte order, and this one is little-endian")
	}
	zipped, err := os.ReadFile("testdata/released/ledger1.gz")
	if err != nil {
		t.Fatal(err)
	}
	unzipped, err := gzip.NewReader(bytes.NewReader(zipped))
	if err != nil {
		t.Fatal(err)
	}
	data, err := io.ReadAll(unzipped)
	if err != nil {
		t.Fatal(err)
	}
	dir := t.TempDir()
	if err := os.WriteFile(filepath.Join(dir, "wlan0.ledger"), data, 0o600); err != nil {
		t.Fatal(err)
	}

	a := rtps.GUID{Prefix: rtps.Prefix{1, 16, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11}, Entity: 0x1203}
	b := rtps.GUID{Prefix: rtps.Prefix{1, 15, 255, 254, 253, 252, 251, 250, 249, 248, 247, 246}, Entity: 0xabcdef02}
	want := []packet.Cut{
		{Writer: a, Seq: 1, Size: 1400, WriterSize: 1344, WriterFragments: 224},
		{Writer: b, Seq: 1<<40 + 5, Size: 1024},
		{Writer: b, Seq: 77, Size: 1200, WriterSize: 65000},
		{Writer: a, Seq: math.MaxInt64, Size: 65535, WriterSize: 65534, WriterFragments: 65533},
	}
	got, err := readLedgerFile(ledgerPath(dir, "wlan0"), ledgerOrigin{boot: 0xb007b007, index: 7, namespace: 4026531840})
	if err != nil || !slices.Equal(got, want) {
		t.Errorf("got %+v, %v\nwant %+v", got, err, want)
	}
}
