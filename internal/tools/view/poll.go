package view

import (
	"fmt"

	"github.com/shaperd/shaperd/internal/support/safetext"
	"github.com/shaperd/shaperd/poll"
)

// Poll is one line on how a topic stands for a subscriber.
func Poll(topic string, s poll.Status) string {
	who, state := "every subscriber", "not polled"
	if s.Subscriber.IsValid() {
		who = s.Subscriber.String()
	}
	if s.Polled {
		state = fmt.Sprintf("polled, %d left", s.Remaining)
	}
	if s.MaxHz > 0 {
		state += fmt.Sprintf(", at most %g Hz", s.MaxHz)
	}
	if s.EveryNth > 1 {
		state += fmt.Sprintf(", one sample in %d", s.EveryNth)
	}
	if s.Publishers == 0 {
		state += " (no publisher is known yet)"
	}
	return safetext.Escape(fmt.Sprintf("%s for %s: %s", topic, who, state))
}
