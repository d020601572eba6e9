package netnstests

import (
	"testing"

	"github.com/shaperd/shaperd/netns-tests/internal/lab"
)

func TestROSNodesAreNamed(t *testing.T) {
	lab.EachPairing(t, func(t *testing.T, n *lab.Network, from, to lab.Stack) {
		// The robot runs Humble, and sends its list whole. The base runs Iron, and sends fragments.
		driver := lab.Node{Stack: from, Name: "/front/lidar"}
		viewer := lab.Node{Stack: to, Name: "/rviz", ShortGids: true, MaxMessage: 1400}
		d := n.Robot.Shaperd()
		pub, sub := runningPair(n.Robot, n.Base, driver, viewer, silentScan)
		expectNodes(n, d, silentScan, driver.Name, viewer.Name)
		d.Stop()
		d.Start()
		expectNodes(n, d, silentScan, driver.Name, viewer.Name)
		expectUndisturbed(t, silentScan, pub, sub)
	})
}
