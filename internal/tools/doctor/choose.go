package doctor

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/shaperd/shaperd/internal/tools/doctor/evidence"
	"github.com/shaperd/shaperd/internal/tools/inspect"
)

// A use is how sure it is that an interface is DDS's way to other hosts.
type use int

const (
	unused    use = iota
	offered       // local nodes look for others there
	answered      // another host speaks DDS there
	published     // samples leave by it
)

func useOf(l *evidence.Interface) use {
	switch {
	case sent(l) > 0:
		return published
	case len(l.Heard) > 0 && (l.Speaks || l.Joined):
		return answered
	case l.Speaks || l.Joined:
		return offered
	}
	return unused
}

func total(topics []inspect.Topic) (sum float64) {
	for i := range topics {
		sum += topics[i].BitRate
	}
	return sum
}

// sent returns the rate of applications' samples.
func sent(l *evidence.Interface) float64 { return total(l.Sent) + l.Sealed }

// passesBy reports whether all that one interface sends also meets shaperd's hook on another.
func passesBy(l, other *evidence.Interface) bool {
	return l.Kind == evidence.Plain && l.Parent == other.Name
}

// candidates returns the ways out of the host, those most in use first.
func candidates(e *evidence.Evidence) (all []*evidence.Interface) {
	for i := range e.Interfaces {
		l := &e.Interfaces[i]
		if parent := e.Find(l.Parent); l.Up && !l.Inner && (parent == nil || !passesBy(l, parent) || useOf(parent) < useOf(l)) {
			all = append(all, l)
		}
	}
	slices.SortStableFunc(all, func(a, b *evidence.Interface) int {
		return cmp.Or(cmp.Compare(useOf(b), useOf(a)), cmp.Compare(sent(b), sent(a)))
	})
	return all
}

// Choose returns the one interface that carries DDS, and whether samples were
// seen to leave by it. Otherwise its error lists the candidates. It does not take
// the busiest of several: a cable inside a robot often carries more than its radio.
func Choose(e *evidence.Evidence) (name string, sure bool, err error) {
	all := candidates(e)
	if len(all) == 0 {
		return "", false, errors.New("no interface to other hosts is up")
	}
	best, problem := useOf(all[0]), "DDS uses several interfaces"
	if best == unused {
		problem = "no DDS was seen; the candidates are"
	} else if len(all) == 1 || useOf(all[1]) < best {
		return all[0].Name, best == published, nil
	} else {
		problem += ":"
	}
	var described []string
	for _, l := range all {
		about := [...]string{"no DDS", "local nodes listen", "other hosts answer", "sends " + rate(sent(l))}[useOf(l)]
		if best == unused {
			described = append(described, l.Name)
		} else if useOf(l) > unused {
			described = append(described, fmt.Sprintf("%s (%s)", l.Name, about))
		}
	}
	return "", best == published, fmt.Errorf("%s %s", problem, strings.Join(described, ", "))
}

// subject returns the interface to judge.
func subject(e *evidence.Evidence, name string) (*evidence.Interface, error) {
	if name != "" {
		if l := e.Find(name); l != nil {
			return l, nil
		}
		return nil, fmt.Errorf("there is no interface %s", name)
	}
	all := candidates(e)
	for _, l := range all {
		if shapedOn(e, l.Name) != nil {
			return l, nil
		}
	}
	name, sure, err := Choose(e)
	// Where ROS goes by something else, that is the finding.
	otherwise := first(all, func(l *evidence.Interface) bool {
		return l.Tagged+flowRate(l, evidence.Zenoh)+flowRate(l, evidence.DDSOverTCP) > 0
	})
	var chosen *evidence.Interface
	if err == nil {
		chosen = e.Find(name)
	}
	switch {
	case otherwise != nil && !sure && (chosen == nil || total(chosen.Received) == 0):
		return otherwise, nil
	case chosen != nil:
		return chosen, nil
	}
	return nil, fmt.Errorf("%w. Choose one with --interface, while the nodes are running", err)
}
