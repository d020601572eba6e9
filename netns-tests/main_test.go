// Package netnstests runs shaperd between real DDS stacks. See README.md.
package netnstests

import (
	"testing"
	"time"

	"github.com/shaperd/shaperd/netns-tests/internal/lab"
)

const (
	// patience bounds a wait for what should come, on a busy machine.
	patience = 30 * time.Second
	// quiet is how long a test watches for what should not come.
	quiet = 700 * time.Millisecond
)

func TestMain(m *testing.M) { lab.Main(m) }
