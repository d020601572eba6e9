package lab

import (
	"flag"
	"os"
	"runtime"
	"strconv"
	"testing"
)

// Main is the TestMain of a package of scenarios. They mostly wait, so unless
// -parallel is given it runs three for each processor.
func Main(m *testing.M) {
	if err := flag.Set("test.parallel", strconv.Itoa(3*runtime.GOMAXPROCS(0))); err != nil {
		panic(err)
	}
	os.Exit(m.Run()) // parses the command line, which wins
}
