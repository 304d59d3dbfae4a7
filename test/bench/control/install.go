package main

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"time"

	"github.com/pccd/pccd/test/lab"
)

func installAgainstIPBatch(b *bench) {
	if !lab.InGuest() {
		runInGuest(b)
		return
	}
	h := newHeadend(b, lab.KernelSRv6, fullTable, "")
	own := h.install("install")
	nexthops, groupsAndRoutes := replayScripts(b, h.lab.Headend)
	// pccd's objects stay: the kernel would be busy removing them while ip runs.
	h.Kill()

	// ip wants a family for seg6 nexthops and none for groups, hence two batches.
	node := lab.New(b).Headend
	baseline := timeBatch(b, node, nexthops, "-6") + timeBatch(b, node, groupsAndRoutes)
	ratioRow(fmt.Sprintf("10,000 policies of 4 lists installed and reported, Linux %s guest", os.Getenv("PCCD_GUEST")), own.wall, "`ip -batch`", baseline, 2)
	b.Logf("%d kernel objects; pccd used %s of CPU", len(nexthops)+len(groupsAndRoutes), short(own.cpu))
}

func timeBatch(b *bench, node *lab.Node, commands []string, options ...string) time.Duration {
	file := filepath.Join(lab.TempDir(b), "batch")
	b.check(os.WriteFile(file, []byte(strings.Join(commands, "\n")+"\n"), 0o600))
	ip := exec.Command("ip", append(options, "-batch", file)...)
	ip.Stderr = os.Stderr
	start := time.Now()
	b.check(node.Try(ip.Run))
	return time.Since(start)
}

func runInGuest(b *bench) {
	self, err := os.Executable()
	b.check(err)
	lab.Binary(b, "pccd")
	options, args := []string{"-c", "2", "-m", "4G"}, []string{self, "-only", b.name, "-rows-only"}
	if b.profiles != "" {
		dir, err := filepath.Abs(b.profiles)
		b.check(err)
		b.check(os.MkdirAll(dir, 0o755))
		options = append(options, "-w", dir)
		args = append(args, "-profile", dir)
	}
	guest := exec.Command(filepath.Join(lab.Root(b), "scripts/vm-run"), append(options, args...)...)
	guest.Stdout, guest.Stderr = os.Stdout, os.Stderr
	b.check(guest.Start())
	b.Cleanup(func() { _ = guest.Process.Signal(syscall.SIGTERM) })
	b.check(guest.Wait())
}

// Lines of "ip nexthop show" and "ip -6 route show".
var (
	seg6Nexthop  = regexp.MustCompile(`(?m)^id (\d+) +encap seg6 mode (\S+) segs \d+ \[ (.*?) \] (.*)$`)
	nexthopGroup = regexp.MustCompile(`(?m)^id (\d+) group (\d+).*$`)
	routeToGroup = regexp.MustCompile(`(?m)^(\S+) nhid (\d+) .*?(table \S+ .*metric \d+)`)
	scope        = regexp.MustCompile(` scope \S+`)
)

// replayScripts returns ip commands that make a node's seg6 nexthops, their groups and
// the routes to those. That leaves out the few shared nexthops on the tunnel device.
func replayScripts(b *bench, node *lab.Node) (nexthops, groupsAndRoutes []string) {
	dump, made := node.Run("ip", "nexthop", "show"), map[string]bool{}
	for _, m := range seg6Nexthop.FindAllStringSubmatch(dump, -1) {
		made[m[1]] = true
		nexthops = append(nexthops, fmt.Sprintf("nexthop add id %s encap seg6 mode %s segs %s %s",
			m[1], m[2], strings.ReplaceAll(m[3], " ", ","), scope.ReplaceAllString(m[4], "")))
	}
	for _, m := range nexthopGroup.FindAllStringSubmatch(dump, -1) {
		if made[m[2]] {
			made[m[1]] = true
			groupsAndRoutes = append(groupsAndRoutes, "nexthop add "+m[0])
		}
	}
	for _, m := range routeToGroup.FindAllStringSubmatch(node.Run("ip", "-6", "route", "show", "table", "all"), -1) {
		if made[m[2]] {
			groupsAndRoutes = append(groupsAndRoutes, fmt.Sprintf("route add %s nhid %s %s", m[1], m[2], m[3]))
		}
	}
	if len(nexthops) < 4*fullTable || len(groupsAndRoutes) < 2*fullTable {
		b.Fatalf("found only %d nexthops and %d groups and routes, in a dump that starts:\n%.1000s", len(nexthops), len(groupsAndRoutes), dump)
	}
	return nexthops, groupsAndRoutes
}
