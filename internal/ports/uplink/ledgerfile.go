package uplink

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/shaperd/shaperd/bpf"
	"github.com/shaperd/shaperd/internal/ports/packet"
	"github.com/shaperd/shaperd/rtps"
)

// The file is a header and then one record for each slot, in the host's byte order.
//
//	header: magic and version (16), boot (4), interface (4), namespace (8)
//	record: writer (16), sequence number (8), seal (8)
//
// A seal holds both sizes, the count and a checksum, and is zero in a free slot. It is
// stored last and at once, so a process may die at any point.
const (
	ledgerMagic = "shaperd ledger 1"
	headerSize  = 32
	recordSize  = 32
	sealOffset  = 24
	ledgerSize  = headerSize + bpf.MaxCuts*recordSize
)

// A ledgerOrigin says where a ledger belongs. Fields are zero where unknown.
type ledgerOrigin struct {
	boot, index uint32
	namespace   uint64
}

func currentOrigin(index int) ledgerOrigin {
	p := ledgerOrigin{index: uint32(index)}
	if id, err := os.ReadFile("/proc/sys/kernel/random/boot_id"); err == nil {
		p.boot = crc32.ChecksumIEEE(id)
	}
	var stat unix.Stat_t
	if unix.Stat("/proc/thread-self/ns/net", &stat) == nil {
		p.namespace = stat.Ino
	}
	return p
}

func differ[T uint32 | uint64](a, b T) bool { return a != b && a != 0 && b != 0 }

func ledgerPath(dir, iface string) string {
	if dir == "" {
		return ""
	}
	return filepath.Join(dir, iface+".ledger")
}

// readLedgerFile returns the cuts that can be trusted, along with an error if
// there were others.
func readLedgerFile(path string, here ledgerOrigin) ([]packet.Cut, error) {
	f, err := os.OpenFile(path, os.O_RDONLY|unix.O_NOFOLLOW|unix.O_NONBLOCK, 0)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	defer f.Close()
	data := make([]byte, ledgerSize+1)
	n, _ := io.ReadFull(f, data) // the length tells
	cuts, err := parseLedger(data[:n], here)
	if err != nil {
		err = fmt.Errorf("%s: %w", path, err)
	}
	return cuts, err
}

func parseLedger(data []byte, here ledgerOrigin) (cuts []packet.Cut, err error) {
	if len(data) < headerSize || string(data[:len(ledgerMagic)]) != ledgerMagic {
		return nil, errors.New("damaged, or written by another version")
	}
	order := binary.NativeEndian
	if differ(order.Uint32(data[16:]), here.boot) || differ(order.Uint32(data[20:]), here.index) ||
		differ(order.Uint64(data[24:]), here.namespace) {
		return nil, nil
	}
	if len(data) != ledgerSize {
		err = errors.New("damaged: the length is wrong")
	}
	for r := data[headerSize:]; len(r) >= recordSize; r = r[recordSize:] {
		stored := order.Uint64(r[sealOffset:])
		if stored == 0 {
			continue
		}
		cut := packet.Cut{
			Writer: rtps.GUIDFrom([16]byte(r)), Seq: int64(order.Uint64(r[16:])),
			Size: uint16(stored >> 16), WriterSize: uint16(stored), WriterFragments: uint16(stored >> 32),
		}
		if stored == seal(r, cut) {
			cuts = append(cuts, cut)
		} else {
			err = errors.New("damaged: a record fails its checksum")
		}
	}
	return cuts, err
}

func seal(record []byte, cut packet.Cut) uint64 {
	sizes := uint32(cut.Size)<<16 | uint32(cut.WriterSize)
	check := crc32.Update(sizes, crc32.IEEETable, record[:sealOffset]) ^ uint32(cut.WriterFragments)
	return uint64(uint16(check))<<48 | uint64(cut.WriterFragments)<<32 | uint64(sizes)
}

// A ledgerFile is written through memory, with no system call. The methods of
// a nil one do nothing.
type ledgerFile struct {
	path string
	data []byte
}

func draftOf(path string) string { return path + ".new" }

// createLedgerFile makes an empty file that publish then puts at path.
func createLedgerFile(path string, here ledgerOrigin) (*ledgerFile, error) {
	if path == "" {
		return nil, nil
	}
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return nil, err
	}
	_ = os.Remove(draftOf(path))
	f, err := os.OpenFile(draftOf(path), os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	var data []byte
	// With holes in the file, a full disk would turn a later store into SIGBUS.
	if _, err = io.CopyN(f, zeros{}, ledgerSize); err == nil {
		data, err = unix.Mmap(int(f.Fd()), 0, ledgerSize, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	}
	if err != nil {
		_ = os.Remove(f.Name())
		return nil, fmt.Errorf("create %s: %w", path, err)
	}
	copy(data, ledgerMagic)
	binary.NativeEndian.PutUint32(data[16:], here.boot)
	binary.NativeEndian.PutUint32(data[20:], here.index)
	binary.NativeEndian.PutUint64(data[24:], here.namespace)
	return &ledgerFile{path, data}, nil
}

type zeros struct{}

func (zeros) Read(b []byte) (int, error) {
	clear(b)
	return len(b), nil
}

func (f *ledgerFile) publish() error {
	if f == nil {
		return nil
	}
	return os.Rename(draftOf(f.path), f.path)
}

// setInterface may be called at the same time as write and erase.
func (f *ledgerFile) setInterface(index int) {
	if f != nil {
		binary.NativeEndian.PutUint32(f.data[20:], uint32(index))
	}
}

func (f *ledgerFile) record(slot int) (record []byte, seal *atomic.Uint64) {
	record = f.data[headerSize+slot*recordSize:]
	return record, (*atomic.Uint64)(unsafe.Pointer(&record[sealOffset]))
}

// write fills a free slot, or changes the sizes in the cut's own.
func (f *ledgerFile) write(slot int, cut packet.Cut) {
	if f == nil {
		return
	}
	record, stored := f.record(slot)
	*(*[16]byte)(record) = cut.Writer.Bytes()
	binary.NativeEndian.PutUint64(record[16:], uint64(cut.Seq))
	stored.Store(seal(record, cut))
}

func (f *ledgerFile) erase(slot int) {
	if f != nil {
		_, stored := f.record(slot)
		stored.Store(0)
	}
}

func (f *ledgerFile) close(keep bool) error {
	if f == nil {
		return nil
	}
	err := unix.Munmap(f.data)
	if !keep {
		err = errors.Join(err, removeLedgerFile(f.path))
	}
	return err
}

func removeLedgerFile(path string) error {
	if path == "" {
		return nil
	}
	_ = os.Remove(draftOf(path))
	if err := os.Remove(path); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}
