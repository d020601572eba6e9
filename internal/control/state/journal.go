package state

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"hash/fnv"
	"net/netip"
	"os"
	"slices"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/shaperd/shaperd/internal/support/statefile"
	"github.com/shaperd/shaperd/poll"
	"github.com/shaperd/shaperd/rtps"
)

// The journal is a ring of charges, each at its serial number, little-endian:
//
//	serial (8), FNV-1a of the topic (8), subscriber (16), publisher (16), refund (1), zero (11), CRC-32 (4)
//
// A record that a crash tore fails its check. A snapshot is taken long before
// the ring comes round.
const (
	journalRecords = 4096
	recordSize     = 64
	checkOffset    = recordSize - 4
	journalSize    = journalRecords * recordSize
)

var errInUse = errors.New("another shaperd is using it")

// A journal's file is also the lock on the state.
type journal struct {
	file *os.File
	data []byte
	last atomic.Uint64 // the serial that was last appended
}

func lockFile(path string, flags int) (*os.File, error) {
	f, err := statefile.Open(path, os.O_RDWR|flags)
	if err != nil {
		return nil, err
	}
	if errors.Is(unix.Flock(int(f.Fd()), unix.LOCK_EX|unix.LOCK_NB), unix.EWOULDBLOCK) {
		_ = f.Close()
		return nil, fmt.Errorf("%s: %w", path, errInUse)
	}
	return f, nil
}

func openJournal(path string) (*journal, error) {
	f, err := lockFile(path, os.O_CREATE)
	if err != nil {
		return nil, err
	}
	// Every block is written once, or a full disk would turn a store into SIGBUS.
	j, old := &journal{file: f}, make([]byte, journalSize)
	_, _ = f.ReadAt(old, 0) // what is missing is empty
	if _, err = f.WriteAt(old, 0); err == nil {
		j.data, err = unix.Mmap(int(f.Fd()), 0, journalSize, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	}
	if err != nil {
		_ = f.Close()
		return nil, fmt.Errorf("open the journal: %w", err)
	}
	return j, nil
}

func topicHash(topic string) uint64 {
	h := fnv.New64a()
	_, _ = h.Write([]byte(topic))
	return h.Sum64()
}

// append runs on the data path, one call at a time, and makes no system call.
func (j *journal) append(c poll.Charge) {
	r := j.data[c.Serial%journalRecords*recordSize:][:recordSize]
	binary.LittleEndian.PutUint64(r, c.Serial)
	binary.LittleEndian.PutUint64(r[8:], topicHash(c.Key.Topic))
	*(*[16]byte)(r[16:]) = c.Key.Subscriber.As16()
	*(*[16]byte)(r[32:]) = c.Key.Publisher.Bytes()
	if r[48] = 0; c.Refund {
		r[48] = 1
	}
	binary.LittleEndian.PutUint32(r[checkOffset:], crc32.ChecksumIEEE(r[:checkOffset]))
	j.last.Store(c.Serial)
}

// read returns the sound records. A topic that is not among the polls stays empty.
func (j *journal) read(polls []poll.Saved) (charges []poll.Charge) {
	topics := map[uint64]string{}
	for _, p := range polls {
		topics[topicHash(p.Topic)] = p.Topic
	}
	for r := range slices.Chunk(j.data, recordSize) {
		if binary.LittleEndian.Uint32(r[checkOffset:]) != crc32.ChecksumIEEE(r[:checkOffset]) {
			continue
		}
		charges = append(charges, poll.Charge{Serial: binary.LittleEndian.Uint64(r), Refund: r[48] != 0, Key: poll.Key{
			Topic:      topics[binary.LittleEndian.Uint64(r[8:])],
			Subscriber: netip.AddrFrom16([16]byte(r[16:])).Unmap(),
			Publisher:  rtps.GUIDFrom([16]byte(r[32:])),
		}})
	}
	return charges
}

func (j *journal) clear() { clear(j.data) }

func (j *journal) close() {
	_ = unix.Munmap(j.data)
	_ = j.file.Close()
}
