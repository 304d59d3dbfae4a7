package main

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/pccd/pccd/internal/lab"
)

func installAgainstIPBatch(b *bench) {
	if !lab.InGuest() {
		runInGuest(b)
		return
	}
	h := newHeadend(b, lab.KernelSRv6, fullTable, "")
	own := h.install("install")
	script, objects := replayScript(b, h.lab.Headend)
	// pccd's objects stay: the kernel would be busy removing them while ip runs.
	h.Kill()

	node, file := lab.New(b).Headend, filepath.Join(lab.TempDir(b), "batch")
	b.check(os.WriteFile(file, []byte(script), 0o600))
	ip := exec.Command("ip", "-6", "-batch", file)
	ip.Stderr = os.Stderr
	start := time.Now()
	b.check(node.Try(ip.Run))
	baseline := time.Since(start)
	ratioRow(fmt.Sprintf("10,000 policies of 4 lists installed and reported, Linux %s guest", os.Getenv("PCCD_GUEST")), own.wall, "`ip -batch`", baseline, 2)
	b.Logf("%d kernel objects; pccd used %s of CPU", objects, short(own.cpu))
}

func runInGuest(b *bench) {
	self, err := os.Executable()
	b.check(err)
	lab.Binary(b, "pccd")
	options, args := []string{"-m", "4G"}, []string{self, "-only", b.name, "-rows-only"}
	if b.profiles != "" {
		dir, err := filepath.Abs(b.profiles)
		b.check(err)
		b.check(os.MkdirAll(dir, 0o755))
		options, args = append(options, "-w", dir), append(args, "-profile", dir)
	}
	guest := exec.Command(filepath.Join(lab.Root(b), "scripts/vm-run"), append(options, args...)...)
	guest.Stdout, guest.Stderr = os.Stdout, os.Stderr
	b.check(guest.Start())
	b.Cleanup(func() { _ = guest.Process.Signal(syscall.SIGTERM) })
	b.check(guest.Wait())
}

var (
	listedSegments = regexp.MustCompile(`segs \d+ \[ (.*?) \]`)
	routeToGroup   = regexp.MustCompile(`^(\S+) nhid (\d+) .*?(proto \S+ metric \d+)`)
)

// replayScript returns ip commands that make the nexthops, groups and routes that a node holds.
func replayScript(b *bench, node *lab.Node) (script string, objects int) {
	var nexthops, groups, routes []string
	for line := range strings.Lines(node.Run("ip", "nexthop", "show")) {
		line = listedSegments.ReplaceAllStringFunc(line, func(list string) string {
			return "segs " + strings.ReplaceAll(listedSegments.FindStringSubmatch(list)[1], " ", ",")
		})
		line = "nexthop add " + strings.NewReplacer(" scope link", "", " scope host", "").Replace(line)
		if strings.Contains(line, " group ") {
			groups = append(groups, line)
		} else {
			nexthops = append(nexthops, line)
		}
	}
	for line := range strings.Lines(node.Run("ip", "-6", "route", "show")) {
		if m := routeToGroup.FindStringSubmatch(line); m != nil {
			routes = append(routes, fmt.Sprintf("route add %s nhid %s %s\n", m[1], m[2], m[3]))
		}
	}
	if len(nexthops) < 4*fullTable || len(groups) < fullTable || len(routes) < fullTable {
		b.Fatalf("the kernel holds only %d nexthops, %d groups and %d routes", len(nexthops), len(groups), len(routes))
	}
	all := slices.Concat(nexthops, groups, routes)
	return strings.Join(all, ""), len(all)
}
