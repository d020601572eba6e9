package rtps

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"encoding/binary"
	"math/rand/v2"
	"slices"
	"testing"
)

func randomBytes(r *rand.Rand, n int) []byte {
	b := make([]byte, n)
	for i := range b {
		b[i] = byte(r.Uint32())
	}
	return b
}

// seal protects a payload. Cyclone's are a multiple of four long; Fast DDS's
// need not be, and it pads after the MAC.
func seal(t *testing.T, r *rand.Rand, kind byte, plain []byte) []byte {
	t.Helper()
	block, err := aes.NewCipher(randomBytes(r, 16*int((kind+1)/2)))
	if err != nil {
		t.Fatal(err)
	}
	gcm, err := cipher.NewGCM(block)
	if err != nil {
		t.Fatal(err)
	}
	iv := randomBytes(r, 12)
	p := slices.Concat([]byte{0, 0, 0, kind}, randomBytes(r, 4), iv)
	if kind%2 == 0 {
		p = gcm.Seal(binary.BigEndian.AppendUint32(p, uint32(len(plain))), iv, plain, nil)
	} else {
		p = gcm.Seal(append(p, plain...), iv, nil, plain)
	}
	return append(pad(p, len(p)), 0, 0, 0, 0)
}

func TestProtectedPayloadsAreSealed(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 1))
	for kind := byte(1); kind <= 4; kind++ {
		for size := range 200 {
			plain := append([]byte{0, byte(size % 12), 0, 0}, make([]byte, size)...)
			whole := Data{Payload: seal(t, r, kind, plain)}
			piece := Data{Payload: whole.Payload, FragmentSize: uint16(len(plain)), FirstFragment: 2, Fragments: 1, SampleSize: 4000}
			if !whole.Sealed() || !piece.Sealed() {
				t.Fatalf("kind %d, %d bytes: DATA %t, DATA_FRAG %t", kind, size, whole.Sealed(), piece.Sealed())
			}
		}
	}
}

func TestPaddedBigEndianCDRIsNotSealed(t *testing.T) {
	r := rand.New(rand.NewPCG(2, 2))
	for size := range 2000 {
		// The length of a sequence, where that of a ciphertext would be.
		sequence := slices.Concat(make([]byte, 16), binary.BigEndian.AppendUint32(nil, uint32(size)), randomBytes(r, size))
		for name, body := range map[string][]byte{
			"zeros": make([]byte, size), "noise": randomBytes(r, size), "sequence": sequence,
			"text":       append(bytes.Repeat([]byte("a"), size), 0),
			"small ints": append(bytes.Repeat([]byte{0, 0, 0, 7}, size/4), make([]byte, size%4)...),
		} {
			p := append([]byte{0, 0, 0, byte(-len(body) & 3)}, body...)
			if d := (Data{Payload: pad(p, len(p))}); d.Sealed() {
				t.Fatalf("%s of %d bytes is taken for sealed", name, size)
			}
		}
	}
}
