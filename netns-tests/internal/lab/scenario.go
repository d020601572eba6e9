package lab

import (
	"fmt"
	"runtime"
	"strings"
	"sync"
)

// Scenario plays a scenario on a new network, outside a test, and cleans up.
// If it fails, the error holds all that it logged.
func Scenario(play func(*Network)) error {
	var s scenario
	s.step(func() { play(New(&s)) })
	for i := len(s.cleanups) - 1; i >= 0; i-- {
		s.step(s.cleanups[i])
	}
	if s.Failed() {
		return fmt.Errorf("%s", strings.TrimSpace(s.log.String()))
	}
	return nil
}

// scenario is a T.
type scenario struct {
	mu       sync.Mutex
	log      strings.Builder
	failed   bool
	cleanups []func()
}

// step runs f on a goroutine that Fatalf may end.
func (*scenario) step(f func()) {
	var done sync.WaitGroup
	done.Go(f)
	done.Wait()
}

func (*scenario) Helper() {}

func (s *scenario) Logf(format string, args ...any) {
	s.mu.Lock()
	defer s.mu.Unlock()
	fmt.Fprintf(&s.log, format+"\n", args...)
}

func (s *scenario) Errorf(format string, args ...any) {
	s.Logf(format, args...)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.failed = true
}

func (s *scenario) Fatalf(format string, args ...any) {
	s.Errorf(format, args...)
	runtime.Goexit()
}

func (s *scenario) Failed() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.failed
}

func (s *scenario) Cleanup(f func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.cleanups = append(s.cleanups, f)
}
