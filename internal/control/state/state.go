// Package state carries what was set at run time, polls and controller
// parameters, over a restart or a crash of the daemon.
//
// NAME.state is a snapshot, replaced whole before a request is answered.
// NAME.journal holds the samples that counters have paid for since, and is
// written through memory. Neither outlasts a reboot: the nodes that asked are
// gone by then, and the times are those of CLOCK_MONOTONIC.
package state

import (
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"github.com/shaperd/shaperd/internal/support/statefile"
	"github.com/shaperd/shaperd/poll"
)

const (
	stateSuffix, journalSuffix = ".state", ".journal"
	// refreshEvery bounds the age of a snapshot, which tells the next start how
	// long the daemon was down.
	refreshEvery = 30 * time.Second
	maxAside     = 9
)

// Path returns what a daemon's files are named after. Daemons that share a
// folder differ in their control sockets.
func Path(dir, socket string) string {
	return filepath.Join(dir, strings.TrimSuffix(filepath.Base(socket), ".sock"))
}

// Options say what a Store keeps, and where.
type Options struct {
	Path  string // from Path
	Polls *poll.Table
	Now   func() time.Duration
	Log   *slog.Logger
}

// A Store keeps one daemon's state. It is safe for concurrent use, and a nil one
// keeps nothing. Its failures are logged: they must not stop the shaping.
type Store struct {
	opts    Options
	boot    string
	journal *journal

	mu        sync.Mutex
	overrides map[string]Override
	saved     *mark // nil until the first save
	outdated  bool  // the overrides have changed, or a save has failed
	failing   bool
	closed    bool
}

// A mark says how far the snapshot on file goes.
type mark struct {
	revision, charges uint64
	at                time.Duration
	empty             bool
}

// Open puts what the last run left into the poll table, which must be unused.
// A readable file stays as it is until the first Sync.
func Open(o Options) *Store {
	boot, _ := os.ReadFile("/proc/sys/kernel/random/boot_id") // without it, the clock tells
	return open(o, strings.TrimSpace(string(boot)))
}

func open(o Options, boot string) *Store {
	s := &Store{opts: o, boot: boot}
	var err error
	if s.journal, err = openJournal(o.Path + journalSuffix); err == nil {
		if err = s.load(); err != nil {
			s.journal.close()
		}
	}
	if err != nil {
		o.Log.Warn("polls and controller changes will not survive a restart", "error", err)
		return nil
	}
	o.Polls.OnCharge(s.journal.append)
	return s
}

func (s *Store) path() string { return s.opts.Path + stateSuffix }

// load fails only if a file that it cannot use is in the way.
func (s *Store) load() error {
	now, log := s.opts.Now(), s.opts.Log
	f, err := readFile(s.path())
	switch {
	case errors.Is(err, fs.ErrNotExist):
		err = nil
	case err != nil:
	case f.Boot != s.boot && f.Boot != "" && s.boot != "", f.Taken > now:
		log.Info("polls and controller changes from before the reboot are forgotten")
	default:
		if err = s.resume(now, f); err == nil {
			return nil
		}
		err = fmt.Errorf("damaged: %w", err)
	}
	if err != nil {
		aside, moveErr := setAside(s.path())
		if moveErr != nil {
			return fmt.Errorf("%s: %w, and it cannot be moved: %w", s.path(), err, moveErr)
		}
		log.Error("the last run's polls and controller changes cannot be read; starting from the config alone",
			"file", s.path(), "error", err, "kept_as", aside)
	}
	s.journal.clear()
	return nil
}

func (s *Store) resume(now time.Duration, f *file) error {
	overrides, err := f.overrides()
	if err == nil {
		err = s.opts.Polls.Resume(now, f.Snapshot, s.journal.read(f.Polls))
	}
	if err != nil {
		return err
	}
	s.overrides = overrides
	if polls := len(s.opts.Polls.Snapshot(now).Polls); len(f.Polls) > 0 {
		s.opts.Log.Info("restored the last run's polls", "polls", polls, "expired", max(len(f.Polls)-polls, 0))
	}
	return nil
}

// setAside renames a file to the first free name, or else over the last.
func setAside(path string) (aside string, err error) {
	for i := 1; i <= maxAside; i++ {
		aside = fmt.Sprintf("%s.unread.%d", path, i)
		if _, err := os.Lstat(aside); err != nil {
			break
		}
	}
	return aside, os.Rename(path, aside)
}

// Overrides returns the controllers that were changed at run time, by name.
func (s *Store) Overrides() map[string]Override {
	if s == nil {
		return nil
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	return maps.Clone(s.overrides)
}

// SetOverrides replaces them, from the next Sync on.
func (s *Store) SetOverrides(overrides map[string]Override) {
	if s == nil {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.outdated = s.outdated || !maps.Equal(s.overrides, overrides)
	s.overrides = overrides
}

// Sync returns once every change made before it is on file. Callers that wait
// together share one write. Call it about once a second too.
func (s *Store) Sync() {
	if s == nil {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if m := s.saved; !s.closed && (m == nil || s.outdated || m.revision != s.opts.Polls.Revision() ||
		s.journal.last.Load() >= m.charges+journalRecords/4 || !m.empty && s.opts.Now()-m.at >= refreshEvery) {
		s.save()
	}
}

func (s *Store) save() {
	revision := s.opts.Polls.Revision() // first, so that it is never ahead of the snapshot
	f := newFile(s.boot, s.opts.Polls.Snapshot(s.opts.Now()), s.overrides)
	err := f.write(s.path())
	if err != nil && !s.failing {
		s.opts.Log.Warn("the latest polls and controller changes would not survive a restart; trying on", "error", err)
	}
	s.saved = &mark{revision, f.Charges, f.Taken, f.empty()}
	s.failing, s.outdated = err != nil, err != nil
}

// Close saves once more, if there has been a Sync. With nothing to keep, it
// leaves no file.
func (s *Store) Close() {
	if s == nil {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return
	}
	s.closed = true
	if s.opts.Polls.OnCharge(nil); s.saved != nil {
		s.save()
	}
	if _, err := os.Lstat(s.path()); err != nil || s.saved != nil && !s.failing {
		_ = statefile.Remove(s.opts.Path + journalSuffix) // the snapshot has it all
	}
	s.journal.close()
}

// Forget removes the state at a Path, unless its daemon is running.
func Forget(path string) error {
	lock, err := lockFile(path+journalSuffix, 0)
	switch {
	case errors.Is(err, errInUse):
		return nil
	case err == nil:
		defer lock.Close()
	case !errors.Is(err, fs.ErrNotExist):
		return err
	}
	return errors.Join(statefile.Remove(path+stateSuffix), statefile.Remove(path+journalSuffix))
}

// Paths lists the states in a folder. Other programs' files are not among them.
func Paths(dir string) (paths []string) {
	entries, _ := os.ReadDir(dir) // Forget reports a folder that cannot be read
	for _, e := range entries {
		if path, ok := strings.CutSuffix(filepath.Join(dir, e.Name()), stateSuffix); ok {
			if _, err := readFile(path + stateSuffix); err == nil {
				paths = append(paths, path)
			}
		}
	}
	return paths
}
