package policy

import "testing"

func TestAFurtherPassIsWorthWhatItAddsInWholeSamples(t *testing.T) {
	for _, c := range []struct {
		loss    float64
		packets int64
		passes  int
		want    Worth
	}{
		{0, 214, 1, Worthless},
		{0.01, 214, 1, MoreThanASample}, // 12% arrive, or 98% of half as many
		{0.01, 214, 2, IfRoom},          // another 2%
		{0.01, 214, 3, Worthless},
		{0.005, 214, 2, Worthless},
		{0.01, 30, 1, IfRoom}, // 74%, or 99.7% of half as many
		{0.01, 1, 1, IfRoom},
		{0.001, 1, 1, Worthless},
		{0.2, 214, 1, MoreThanASample}, // two passes are hopeless too, but not four
		{0.2, 214, MostPasses, Worthless},
	} {
		if got := NextPass(c.loss, c.packets, c.passes); got != c.want {
			t.Errorf("%+v: %d", c, got)
		}
	}
}
