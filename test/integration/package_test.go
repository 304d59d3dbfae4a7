package integration

import (
	"debug/elf"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/pccd/pccd/test/lab"
)

// unitCapabilities are those that the systemd unit grants, as setpriv names them.
func unitCapabilities(t *testing.T, unit string) []string {
	t.Helper()
	line := regexp.MustCompile(`(?m)^CapabilityBoundingSet=(.+)$`).FindStringSubmatch(readFile(t, unit))
	if line == nil {
		t.Fatalf("%s does not bound the capabilities", unit)
	}
	return strings.Fields(strings.ToLower(strings.ReplaceAll(line[1], "CAP_", "")))
}

// confined wraps a program to run outside the source tree with only some capabilities.
func confined(t *testing.T, program string, capabilities []string) string {
	t.Helper()
	wrapper := filepath.Join(lab.TempDir(t), "pccd")
	// A file that this process wrote could still be open in a child that it forked.
	install := exec.Command("install", "/dev/stdin", wrapper)
	install.Stdin = strings.NewReader(fmt.Sprintf(
		"#!/bin/sh\ncd /\numask 077\nexec setpriv --no-new-privs --inh-caps=-all --bounding-set=-all,+%s %q \"$@\"\n",
		strings.Join(capabilities, ",+"), program))
	runOnHost(t, install)
	return wrapper
}

// usesEveryCapability probes, and listens on BGP's port.
const usesEveryCapability = `
liveness: {interval: 200ms, multiplier: 25}
bgp: {asn: 64500, neighbors: [{address: 192.0.2.14, asn: 64500, passive: true}]}
`

// doMainJob has a PCE's weights carry traffic, across an update and a restart.
func doMainJob(t *testing.T, mode lab.Mode, program string) {
	t.Helper()
	l := lab.New(t)
	if mode.XDP {
		l.PrepareXDP()
	}
	pce := listenOnTail(l, "192.0.2.14")
	d := l.Headend.NewDaemon(mode, lab.Steering+pce.config()+usesEveryCapability)
	d.Program = program
	d.Start()
	pce.accept(t)
	pce.initiate(t, aToB(mode, 3, 1))
	wantSplit(t, l.Send(lab.BothFamilies(someFlows)), aToB(mode, 3, 1).split())

	d.Kill()
	d.Start()
	pce.accept(t)
	pce.update(t, aToB(mode, 1, 4))
	wantSplit(t, l.Send(lab.BothFamilies(someFlows)), aToB(mode, 1, 4).split())
	wantText(t, d.Command("show", "policies"), "80.0%", "measured", "probes up")
	var dataplane struct{ Problems []string }
	d.JSON(&dataplane, "show", "dataplane")
	if len(dataplane.Problems) > 0 {
		t.Errorf("problems: %q", dataplane.Problems)
	}

	d.Stop()
	l.Headend.Run(program, "cleanup")
	wantPath(t, l.Send(lab.BothFamilies(100)), lab.Plain)
}

func TestUnitCapabilitiesSuffice(t *testing.T) {
	t.Parallel()
	lab.EachMode(t, func(t *testing.T, mode lab.Mode) {
		capabilities := unitCapabilities(t, filepath.Join(lab.Root(t), "packaging/pccd.service"))
		doMainJob(t, mode, confined(t, lab.Binary(t, "pccd"), capabilities))
	}, lab.EBPFXDP, lab.KernelSRv6, lab.KernelMPLS)
}

func TestPackageNeedsEachCapability(t *testing.T) {
	t.Parallel()
	all := unitCapabilities(t, filepath.Join(lab.Root(t), "packaging/pccd.service"))
	for i, without := range all {
		t.Run(without, func(t *testing.T) {
			headend := lab.New(t).Headend
			d := headend.NewDaemon(lab.EBPF, cliPolicy(1, 1)+usesEveryCapability)
			program := confined(t, d.Program, slices.Delete(slices.Clone(all), i, i+1))
			run := headend.Start(program, "run", "--config", d.ConfigFile)
			lab.Eventually(t, func() error {
				if run.Running() && !strings.Contains(run.Log(), "path.invalid") {
					return errors.New("pccd neither stops nor fails to install")
				}
				return nil
			})
			output, _ := headend.Exec(program, "doctor", "--config", d.ConfigFile)
			wantText(t, output, "lacks CAP_"+strings.ToUpper(without))
		})
	}
}

func wantStatic(t *testing.T, file string, machine elf.Machine) {
	t.Helper()
	binary, err := elf.Open(file)
	if err != nil {
		t.Fatal(err)
	}
	defer binary.Close()
	dynamic := slices.ContainsFunc(binary.Progs, func(p *elf.Prog) bool { return p.Type == elf.PT_INTERP || p.Type == elf.PT_DYNAMIC })
	if binary.Machine != machine || dynamic {
		t.Errorf("%s is for %v; dynamic: %v", file, binary.Machine, dynamic)
	}
}

// scratchRoot is a system that dpkg can install into, in place of this machine.
func scratchRoot(t *testing.T) (root string, dpkg func(args ...string)) {
	t.Helper()
	root = lab.TempDir(t)
	for _, file := range []string{"var/lib/dpkg/status", "var/lib/dpkg/updates/", "var/lib/dpkg/info/", "etc/group", "etc/passwd"} {
		dir, name := filepath.Split(file)
		check(t, os.MkdirAll(filepath.Join(root, dir), 0o755))
		if name != "" {
			writeFile(t, filepath.Join(root, file), "")
		}
	}
	return root, func(args ...string) {
		t.Helper()
		// This machine's dpkg may be set to leave documentation out.
		options := []string{"--root=" + root, "--log=" + root + "/dpkg.log", "--force-script-chrootless", "--path-include=*"}
		runOnHost(t, exec.Command("dpkg", append(options, args...)...))
	}
}

func TestPackageDeb(t *testing.T) {
	t.Parallel()
	node, dist := lab.NewNode(t), t.TempDir()
	build := exec.Command(filepath.Join(lab.Root(t), "packaging/build-deb"))
	build.Env = append(os.Environ(), "DIST="+dist, "VERSION=1.2.3")
	runOnHost(t, build)
	for arch, machine := range map[string]elf.Machine{"amd64": elf.EM_X86_64, "arm64": elf.EM_AARCH64} {
		deb, unpacked := filepath.Join(dist, "pccd_1.2.3_"+arch+".deb"), t.TempDir()
		wantText(t, node.Run("dpkg-deb", "--field", deb), "Architecture: "+arch, "Version: 1.2.3")
		node.Run("dpkg-deb", "--extract", deb, unpacked)
		wantStatic(t, filepath.Join(unpacked, "usr/bin/pccd"), machine)
	}

	root, dpkg := scratchRoot(t)
	deb, state := filepath.Join(dist, "pccd_1.2.3_"+runtime.GOARCH+".deb"), filepath.Join(root, "var/lib/pccd")
	dpkg("--install", deb)
	check(t, os.Mkdir(state, 0o700))
	dpkg("--install", deb)
	program := filepath.Join(root, "usr/bin/pccd")
	wantText(t, node.Run(program, "version"), "pccd 1.2.3 ")
	wantText(t, readFile(t, filepath.Join(root, "etc/group")), "pccd:")
	wantText(t, node.Run("zcat", filepath.Join(root, "usr/share/man/man8/pccd.8.gz")), ".SS pccd show policies", `\-\-watch`)
	wantText(t, node.Run("bash", "-c", `. "$0" && complete -p pccd`, filepath.Join(root, "usr/share/bash-completion/completions/pccd")), "pccd")
	node.Run(program, "check", "--config", filepath.Join(root, "usr/share/doc/pccd/examples/minimal.yaml"))

	t.Run("main job", func(t *testing.T) {
		doMainJob(t, lab.EBPF, confined(t, program, unitCapabilities(t, filepath.Join(root, "lib/systemd/system/pccd.service"))))
	})

	exists := func(file string) bool { _, err := os.Stat(file); return err == nil }
	dpkg("--remove", "pccd")
	if exists(program) || !exists(state) {
		t.Errorf("after removal, program: %v, state: %v", exists(program), exists(state))
	}
	dpkg("--purge", "pccd")
	if exists(state) {
		t.Error("the state outlasts a purge")
	}
}

// The clone holds what is committed, and is gone before pccd runs.
func TestPackageGoInstall(t *testing.T) {
	t.Parallel()
	clone, bin := t.TempDir(), t.TempDir()
	runOnHost(t, exec.Command("git", "-c", "safe.directory=*", "clone", "--quiet", lab.Root(t), clone))
	install := exec.Command("go", "install", "./cmd/pccd")
	install.Dir = clone
	install.Env = append(os.Environ(), "GOBIN="+bin, "CGO_ENABLED=0")
	runOnHost(t, install)
	check(t, os.RemoveAll(clone))
	capabilities := unitCapabilities(t, filepath.Join(lab.Root(t), "packaging/pccd.service"))
	doMainJob(t, lab.EBPF, confined(t, filepath.Join(bin, "pccd"), capabilities))
}
