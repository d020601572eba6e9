package neighbour

import (
	"errors"
	"fmt"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/shaperd/shaperd/internal/support/statefile"
)

// Every limit that shaperd sets leaves this remainder. So the value alone says
// whether it is ours to undo, after a crash or a reboot, or the administrator's.
const markModulus, mark = 1024, 997

func ours(limit int) bool { return limit%markModulus == mark }

// marked returns the highest limit of ours within bytes, or else the lowest.
func marked(bytes int) int { return max(bytes-mark, 0)/markModulus*markModulus + mark }

var errTakenOver = errors.New("somebody else has changed unres_qlen_bytes")

// A setting is one family's unres_qlen_bytes on one interface. While it is
// lowered, a file holds the original as the sysctl would print it.
type setting struct {
	family
	record   string // the file; empty for none
	index    int    // of the interface, while lowered; else 0
	original int    // 0 if only the file knows
}

func newSetting(f family, iface, stateDir string) setting {
	s := setting{family: f}
	if stateDir != "" {
		s.record = filepath.Join(stateDir, iface+"."+f.name+".unres_qlen_bytes")
	}
	return s
}

// lower sets a limit, but none above the original.
func (s *setting) lower(index, limit int) error {
	current, _, err := s.queueLimit(index)
	switch {
	case err != nil:
		return err
	case s.index != 0 && !ours(current):
		return errTakenOver
	case s.index == 0 && current <= limit:
		return nil
	case s.index == 0:
		s.index, s.original = index, current
		if s.record != "" {
			// Without the file, a crash is undone to the host's default.
			_ = statefile.Write(s.record, fmt.Appendln(nil, current))
		}
	}
	return s.setQueueLimit(index, min(limit, marked(s.original)))
}

// restore undoes lower, also that of a process which has crashed.
func (s *setting) restore(index int) error {
	current, usual, err := s.queueLimit(index)
	if err == nil && ours(current) {
		err = s.setQueueLimit(index, s.originalOr(usual))
	}
	if err != nil && !errors.Is(err, errNoTable) {
		return err
	}
	s.index, s.original = 0, 0
	if s.record == "" {
		return nil
	}
	return statefile.Remove(s.record)
}

func (s *setting) originalOr(usual int) int {
	if s.original != 0 {
		return s.original
	}
	text, _ := statefile.Read(s.record, 16) // a container may have lost its files
	if original, err := strconv.ParseUint(strings.TrimSpace(string(text)), 10, 31); err == nil {
		return int(original)
	}
	return usual
}
