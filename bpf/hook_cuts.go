package bpf

import (
	"errors"
	"sync/atomic"
	"unsafe"

	"github.com/cilium/ebpf"
)

// MaxCuts is the capacity of the ledger.
const MaxCuts = 65536

// CutSizes says how a sample was cut.
type CutSizes struct {
	Size       uint16 // of the fragments that readers get
	WriterSize uint16 // of the writer's own; 0 if it sent the sample whole
	// WriterFragments is how many of those the sample has; 0 if not known.
	WriterFragments uint16
}

// RecordCut adds or replaces a sample of the writer whose GUID has the given
// wire form. It must not run at the same time as itself or ForgetCut.
func (h *Hooks) RecordCut(writer [16]byte, seq int64, c CutSizes) error {
	h.sizes = hookCutSizes{Size: c.Size, WriterSize: c.WriterSize, WriterFragments: c.WriterFragments}
	key, value := h.cutKey(writer, seq), unsafe.Pointer(&h.sizes)
	err := h.objects.ShaperdLedger.Update(key, value, ebpf.UpdateNoExist)
	if err == nil {
		atomic.AddUint32(&h.state.Cuts, 1)
	} else if errors.Is(err, ebpf.ErrKeyExist) {
		err = h.objects.ShaperdLedger.Update(key, value, ebpf.UpdateExist)
	}
	return err
}

// ForgetCut removes a sample from the ledger, if it is there.
func (h *Hooks) ForgetCut(writer [16]byte, seq int64) {
	if h.objects.ShaperdLedger.Delete(h.cutKey(writer, seq)) == nil {
		atomic.AddUint32(&h.state.Cuts, ^uint32(0))
	}
}

func (h *Hooks) cutKey(writer [16]byte, seq int64) unsafe.Pointer {
	h.cut = hookCutKey{
		Prefix: [12]byte(writer[:12]), Entity: [4]byte(writer[12:]),
		SeqHigh: uint32(seq >> 32), SeqLow: uint32(seq),
	}
	return unsafe.Pointer(&h.cut)
}
