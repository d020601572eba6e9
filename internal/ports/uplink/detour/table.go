package detour

import (
	"errors"
	"fmt"
	"os"
	"sync/atomic"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/shaperd/shaperd/bpf"
	"github.com/shaperd/shaperd/internal/ports/packet"
	"github.com/shaperd/shaperd/rtps"
)

// A Table is the memory that a daemon shares with its keeper. Both are one
// binary, so the layout needs no version.
type Table struct {
	*shared
	File *os.File
	page []byte
}

type shared struct {
	lease atomic.Int64
	// Drops counts the datagrams that the guard dropped.
	Drops atomic.Uint64
	// Uplink, Out and In are the indices of the uplink and of the far ends, and
	// Header is how many bytes come before the IP header on the uplink.
	Uplink, Out, In, Header atomic.Int32

	used  atomic.Int32 // slots from here on are free
	slots [bpf.MaxCuts]slot
}

// A slot's sizes are stored last and at once, so the daemon may stop at any point.
type slot struct {
	sizes  atomic.Uint64 // 0 if free
	seq    int64
	writer rtps.GUID
}

// NewTable returns a table with no lease and no cuts.
func NewTable() (*Table, error) {
	fd, err := unix.MemfdCreate("shaperd-table", unix.MFD_CLOEXEC)
	if err != nil {
		return nil, fmt.Errorf("create the keeper's memory: %w", err)
	}
	return MapTable(os.NewFile(uintptr(fd), "table"))
}

// MapTable takes over a table's File.
func MapTable(file *os.File) (*Table, error) {
	const size = int(unsafe.Sizeof(shared{}))
	t, err := &Table{File: file}, file.Truncate(int64(size))
	if err == nil {
		t.page, err = unix.Mmap(int(file.Fd()), 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("map the keeper's memory: %w", err), file.Close())
	}
	t.shared = (*shared)(unsafe.Pointer(&t.page[0]))
	return t, nil
}

// Close gives up this process's hold on the table.
func (t *Table) Close() error { return errors.Join(unix.Munmap(t.page), t.File.Close()) }

// Lease returns until when the daemon runs the Passage.
func (t *Table) Lease() time.Duration { return time.Duration(t.lease.Load()) }

// SetLease sets that time, a reading of packet.Now.
func (t *Table) SetLease(until time.Duration) { t.lease.Store(int64(until)) }

// Record fills a free slot, or changes the sizes in the cut's own.
func (t *Table) Record(index int, c packet.Cut) {
	s := &t.slots[index]
	s.writer, s.seq = c.Writer, c.Seq
	s.sizes.Store(1<<48 | uint64(c.WriterFragments)<<32 | uint64(c.WriterSize)<<16 | uint64(c.Size))
	t.used.Store(max(t.used.Load(), int32(index+1)))
}

// Forget frees a slot.
func (t *Table) Forget(index int) {
	t.slots[index].sizes.Store(0)
	used := t.used.Load()
	for used > 0 && t.slots[used-1].sizes.Load() == 0 {
		used--
	}
	t.used.Store(used)
}

// Empty reports that no cut is recorded.
func (t *Table) Empty() bool { return t.used.Load() == 0 }

// find searches from end to end, which only a NACK_FRAG has the daemon do.
func (t *Table) find(writer rtps.GUID, seq int64) (packet.Cut, bool) {
	for i := range t.used.Load() {
		s := &t.slots[i]
		if sizes := s.sizes.Load(); s.seq == seq && sizes != 0 && s.writer == writer {
			return packet.Cut{Size: uint16(sizes), WriterSize: uint16(sizes >> 16), WriterFragments: uint16(sizes >> 32)}, true
		}
	}
	return packet.Cut{}, false
}
