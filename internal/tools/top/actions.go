package top

import (
	"context"
	"strconv"

	"github.com/shaperd/shaperd/internal/tools/view"
	"github.com/shaperd/shaperd/poll"
)

// act handles the keys that concern the selected row.
func (m *model) act(k rune, r *row) request {
	switch k {
	case 't':
		if r.controller != nil {
			return trigger(r.controller.Name)
		}
		m.notice = "this row has no controller to trigger"
	case 'p', '+', 'u':
		if r.topic != "" {
			return m.poll(k, r)
		}
		m.notice = "select a named topic, or one host that subscribes to it"
	}
	return nil
}

func trigger(controller string) request {
	return func(ctx context.Context, d daemon) (string, error) {
		return "triggered " + controller, d.control.Trigger(ctx, controller)
	}
}

// poll never lets one stray key stop a topic: starting to poll takes a number
// and Enter.
func (m *model) poll(k rune, r *row) request {
	counting := func(op func(*poll.Client, context.Context, string, int64) (poll.Status, error), n int64) request {
		return func(ctx context.Context, d daemon) (string, error) {
			s, err := op(d.polls.For(r.subscriber), ctx, r.topic, n)
			return view.Poll(r.topicName, s), err
		}
	}
	switch polled, _ := r.polled(); {
	case k == 'u':
		return func(ctx context.Context, d daemon) (string, error) {
			s, err := d.polls.For(r.subscriber).Restore(ctx, r.topic)
			return view.Poll(r.topicName, s), err
		}
	case k == '+' && polled > 0 && polled == len(r.subscribers):
		return counting((*poll.Client).Add, 1)
	case k == '+':
		m.notice = "not every subscriber here is polled: press p to start"
		return nil
	}

	who := "every subscriber"
	if r.subscriber.IsValid() {
		who = r.subscriber.String()
	}
	m.prompt = &prompt{label: "Samples of " + r.topicName + " for " + who + ", then none", entered: func(text string) request {
		n, err := strconv.ParseInt(text, 10, 64)
		if err != nil || n < 0 {
			m.notice = "nothing changed: the count must be a whole number, 0 or more"
			return nil
		}
		return counting((*poll.Client).Set, n)
	}}
	return nil
}
