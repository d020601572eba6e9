package shaper

import "math"

// A balance is the tokens in a bucket. It is negative while an oversize message is being paid off.
type balance int64

const (
	endless    balance = math.MaxInt64 // an unlimited number, which spending does not lower
	mostTokens         = endless - 1
)

func (p *Params) capacity() balance {
	if p.MaxTokens == Unlimited {
		return mostTokens
	}
	return min(balance(p.MaxTokens), mostTokens)
}

// income returns what one replenishment adds. An unlimited one adds a
// bucketful, so that it fills the bucket but does not write off a debt.
func (p *Params) income() int64 {
	if p.TokensAdded == Unlimited {
		return int64(p.capacity())
	}
	return p.TokensAdded
}

func (p *Params) bottomless() bool { return p.MaxTokens == Unlimited && p.TokensAdded == Unlimited }

// added returns the balance after n replenishments, n > 0, of which none leaks.
func (t balance) added(p *Params, n int64) balance {
	if p.bottomless() {
		return endless
	}
	if t < 0 { // settled apart, so that a saturated product is not lowered by the debt
		repay := min(n, t.periodsToToken(p)-1)
		t, n = t+balance(repay*p.income()), n-repay
		if n > 0 {
			t, n = t+balance(p.income()), n-1
		}
	}
	return min(satAdd(t, balance(satMul(n, p.income()))), p.capacity())
}

func (t balance) leaked(p *Params) balance {
	switch {
	case t <= 0:
		return t
	case p.TokensLeaked == Unlimited:
		return 0
	}
	return max(0, t.spent(p.TokensLeaked))
}

func (t balance) spent(n int64) balance {
	if t == endless {
		return t
	}
	return t - balance(n)
}

// periodsToToken returns how many replenishments give an empty or indebted bucket a token.
func (t balance) periodsToToken(p *Params) int64 { return int64(-t)/p.income() + 1 }

// idled returns the balance after n replenishments that each find the queue empty.
func (t balance) idled(p *Params, n int64) balance {
	if n == 0 {
		return t
	}
	first := int64(1) // those that only repay a debt leak nothing
	if t < 0 {
		first = min(n, t.periodsToToken(p))
	}
	t, n = t.added(p, first).leaked(p), n-first
	if n == 0 || t == endless || p.TokensLeaked == Unlimited {
		return t
	}
	gain := p.income() - p.TokensLeaked
	if gain < 0 {
		return max(0, t.spent(satMul(n, -gain)))
	}
	return min(satAdd(t, balance(satMul(n, gain))), p.capacity().leaked(p))
}
