package bpf

import (
	"errors"
	"sync/atomic"
	"unsafe"

	"github.com/cilium/ebpf"
)

// MaxCuts is the capacity of the ledger.
const MaxCuts = 65536

// RecordCut notes that readers get a sample in fragments of size bytes, where
// its writer, named by the wire form of its GUID, counts in writerSize (0 if it
// sent the sample whole). It must not run at the same time as itself or ForgetCut.
func (h *Hooks) RecordCut(writer [16]byte, seq int64, size, writerSize uint16) error {
	h.sizes = hookCutSizes{Size: size, WriterSize: writerSize}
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
