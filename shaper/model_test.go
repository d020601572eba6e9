package shaper_test

import (
	"cmp"
	"math/big"
	"slices"
	"time"

	"github.com/shaperd/shaperd/shaper"
)

// A model is a flow controller written the slow and obvious way: every
// replenishment happens, tokens are big integers, every destination has had its
// bucket from the start, and sending takes no time.
type model struct {
	shaper.Params
	buckets []*modelBucket
	flows   []*modelFlow
	turns   int
	sent    []int // flows, in order
}

type modelBucket struct {
	tokens  *big.Int
	endless bool
}

type modelFlow struct {
	id, dest, turn int
	opts           shaper.FlowOptions
	queue          []sample
}

func newModel(p shaper.Params, dests int) *model {
	m := &model{Params: p}
	for d := range dests {
		if p.Scope == shaper.Shared && d > 0 {
			m.buckets = append(m.buckets, m.buckets[0])
		} else {
			m.buckets = append(m.buckets, &modelBucket{tokens: new(big.Int), endless: p.Period == 0})
		}
	}
	return m
}

func (m *model) addFlow(dest int, o shaper.FlowOptions) {
	m.turns++
	m.flows = append(m.flows, &modelFlow{id: len(m.flows), dest: dest, turn: m.turns, opts: o})
}

func (m *model) replenish() {
	if m.Period == 0 {
		return
	}
	for _, b := range slices.Compact(slices.Clone(m.buckets)) {
		added := m.TokensAdded
		if added == unlimited {
			added = m.MaxTokens
		}
		if added == unlimited {
			b.endless = true
		} else {
			b.tokens.Add(b.tokens, big.NewInt(added))
		}
		if m.MaxTokens != unlimited && b.tokens.Cmp(big.NewInt(m.MaxTokens)) > 0 {
			b.tokens.SetInt64(m.MaxTokens)
		}
		if m.send(b); m.next(b) != nil || !b.has() {
			continue
		}
		if m.TokensLeaked == unlimited {
			b.endless = false
			b.tokens.SetInt64(0)
		} else if b.spend(m.TokensLeaked); b.tokens.Sign() < 0 {
			b.tokens.SetInt64(0)
		}
	}
}

func (b *modelBucket) has() bool { return b.endless || b.tokens.Sign() > 0 }

func (b *modelBucket) spend(n int64) {
	if !b.endless {
		b.tokens.Sub(b.tokens, big.NewInt(n))
	}
}

func (m *model) send(b *modelBucket) {
	for f := m.next(b); f != nil && b.has(); f = m.next(b) {
		if m.BytesPerToken != unlimited {
			for left := int64(f.queue[0].size); left > 0; left -= m.BytesPerToken {
				b.spend(1)
			}
			m.emit(f)
			continue
		}
		b.spend(1)
		for _, other := range m.waiting(b) {
			for other.dest == f.dest && len(other.queue) > 0 {
				m.emit(other)
			}
		}
	}
}

func (m *model) emit(f *modelFlow) {
	m.turns++
	f.queue, f.turn = f.queue[1:], m.turns
	m.sent = append(m.sent, f.id)
}

func (m *model) next(b *modelBucket) *modelFlow {
	if waiting := m.waiting(b); len(waiting) > 0 {
		return waiting[0]
	}
	return nil
}

// waiting returns the bucket's flows that have samples, in the order of the scheduling policy.
func (m *model) waiting(b *modelBucket) []*modelFlow {
	flows := slices.DeleteFunc(slices.Clone(m.flows), func(f *modelFlow) bool {
		return m.buckets[f.dest] != b || len(f.queue) == 0
	})
	deadline := func(f *modelFlow) time.Duration { return f.queue[0].arrival + f.opts.LatencyBudget }
	slices.SortFunc(flows, func(x, y *modelFlow) int {
		order := 0
		switch m.Scheduling {
		case shaper.EDF:
			order = cmp.Compare(deadline(x), deadline(y))
		case shaper.HighestPriority:
			order = cmp.Compare(y.opts.Priority, x.opts.Priority)
		case shaper.RoundRobin:
		}
		return cmp.Or(order, cmp.Compare(x.turn, y.turn))
	})
	return flows
}
