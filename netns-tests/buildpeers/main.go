// Command buildpeers compiles both peers into a folder, under the names that the lab
// looks for in its cache. scripts/try-kernel runs it with compilers for its guest.
package main

import (
	"log"
	"os"

	"github.com/shaperd/shaperd/netns-tests/peers"
)

func main() {
	if len(os.Args) != 2 {
		log.Fatal("usage: buildpeers FOLDER")
	}
	for _, stack := range []string{"cyclone", "fastdds"} {
		if _, err := peers.Build(stack, os.Args[1]); err != nil {
			log.Fatal(err)
		}
	}
}
