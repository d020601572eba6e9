package dialect

import (
	"testing"

	"github.com/shaperd/shaperd/rtps"
)

func TestAVendorWithNoRowGetsTheCautiousOne(t *testing.T) {
	if got := *Of(0x0199); got != (Dialect{}) || *Of(rtps.VendorCyclone) == got || *Of(rtps.VendorFastDDS) == got {
		t.Errorf("%+v", got)
	}
}
