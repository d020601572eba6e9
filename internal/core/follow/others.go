package follow

import (
	"bytes"
	"os"
	"time"
)

const (
	// countOver is long enough that a backlog of a few milliseconds is no error.
	countOver = 60 * time.Millisecond
	// Others are at work if they sent this part of the interface's bytes, and
	// some packets. Probes, discovery and acknowledgements are less.
	othersPart, othersBytes = 0.3, 6000
)

// others finds the traffic that shares this host's queue, from the interface's
// own count. TCP keeps only a few milliseconds there, too little to show in
// round trips, but enough to starve a window that is as short.
type others struct {
	total func() (int64, bool) // bytes that the interface has sent

	ours, oursThen, totalThen int64
	at                        time.Duration
}

// rate returns the interface's rate in bit/s, if others have had much of it since the last look.
func (o *others) rate(now time.Duration) (int64, bool) {
	elapsed := now - o.at
	if o.total == nil {
		return 0, false
	}
	total, ok := o.total()
	all, ours := total-o.totalThen, o.ours-o.oursThen
	o.at, o.totalThen, o.oursThen = now, total, o.ours
	if !ok || elapsed > 4*countOver || all-ours < othersBytes || float64(all-ours) < othersPart*float64(all) {
		return 0, false
	}
	return int64(8 * float64(all) / elapsed.Seconds()), true
}

// A deviceTable reads an interface's line of /proc/net/dev.
type deviceTable struct {
	file *os.File // nil if it could not be opened
	name []byte
	text []byte
}

func openDeviceTable(iface string) *deviceTable {
	file, _ := os.Open("/proc/thread-self/net/dev") // without it, round trips must do
	return &deviceTable{file: file, name: []byte(iface), text: make([]byte, 16<<10)}
}

func (t *deviceTable) sent() (total int64, ok bool) {
	const column = 8 // after as many counts of what was received
	n, _ := t.file.ReadAt(t.text, 0)
	for line := range bytes.Lines(t.text[:n]) {
		name, counts, _ := bytes.Cut(line, []byte{':'})
		if !bytes.Equal(bytes.TrimSpace(name), t.name) {
			continue
		}
		i := 0
		for count := range bytes.FieldsSeq(counts) {
			if i++; i == column+1 {
				for _, digit := range count {
					total = 10*total + int64(digit-'0')
				}
			}
		}
		return total, i > column+1
	}
	return 0, false
}

func (t *deviceTable) close() { _ = t.file.Close() }
