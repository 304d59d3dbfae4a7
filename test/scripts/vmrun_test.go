package scripts

import (
	"fmt"
	"os"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/pccd/pccd/test/lab"
)

// machine is a tree in which vm-run finds a kernel, and testdata/qemu as QEMU.
type machine struct{ *tree }

func newMachine(t *testing.T, kvm, tcg string) machine {
	t.Helper()
	m := machine{newTree(t, "vm-run")}
	m.copy("testdata/qemu", "path/qemu-system-x86_64")
	m.write("cache/pccd/kernel-1/6.1/initramfs.cpio", "cached")
	m.write("starts", "")
	m.write("tmp/.keep", "")
	m.setenv("PATH="+m.path("path")+":"+os.Getenv("PATH"), "XDG_CACHE_HOME="+m.path("cache"),
		"TMPDIR="+m.path("tmp"), "STARTS="+m.path("starts"), "KVM="+kvm, "TCG="+tcg)
	return m
}

func (m machine) vmRun(status int, args ...string) string {
	m.t.Helper()
	return m.run(status, "vm-run", append([]string{"-k", "6.1"}, args...)...)
}

// starts gives the process ID of each QEMU so far, and its accelerator/processors.
func (m machine) starts() (pids, kinds []string) {
	m.t.Helper()
	text, err := os.ReadFile(m.path("starts"))
	must(m.t, err)
	for line := range strings.Lines(string(text)) {
		pid, kind, _ := strings.Cut(strings.TrimSpace(line), " ")
		pids = append(pids, pid)
		kinds = append(kinds, kind)
	}
	return pids, kinds
}

func (m machine) noQEMURuns() error {
	pids, _ := m.starts()
	for _, pid := range pids {
		// An orphan stays a zombie in a container whose first process reaps none.
		if stat, err := os.ReadFile("/proc/" + pid + "/stat"); err == nil && !strings.Contains(string(stat), ") Z ") {
			return fmt.Errorf("QEMU still runs: %s", stat)
		}
	}
	return nil
}

// wantEnded checks which QEMUs were started, and that nothing is left of them.
func (m machine) wantEnded(want string) {
	m.t.Helper()
	if _, kinds := m.starts(); strings.Join(kinds, " ") != want {
		m.t.Errorf("QEMU was started as %v, want %s", kinds, want)
	}
	must(m.t, m.noQEMURuns())
	if left, err := os.ReadDir(m.path("tmp")); err != nil || len(left) != 1 {
		m.t.Errorf("the temporary directory holds %v (%v)", left, err)
	}
}

func TestVMRunChoosesAnAcceleratorAndRunsTheCommandOnce(t *testing.T) {
	const notBooted, notFinished = "the guest did not boot: ", "the guest did not finish the command: "
	cases := map[string]struct {
		kvm, tcg, options string
		status, runs      int
		starts            string
		says              []string
	}{
		"KVM boots":           {"boots", "", "", 7, 1, "kvm/2", nil},
		"KVM exits":           {"exits", "boots", "", 7, 1, "kvm/2 tcg/1", []string{"emulating", "QEMU exited (qemu: failed to initialize kvm)"}},
		"KVM pauses":          {"pauses", "boots", "", 7, 1, "kvm/2 tcg/1", []string{"emulating", "KVM internal error"}},
		"KVM hangs":           {"hangs", "boots", "-s 9", 7, 1, "kvm/2 tcg/1", []string{"emulating", "no sign of life for 3 s"}},
		"KVM crawls":          {"babbles", "boots", "-s 9", 7, 1, "kvm/2 tcg/1", []string{"emulating"}},
		"processors as asked": {"exits", "boots", "-c 3", 7, 1, "kvm/3 tcg/3", nil},
		"a slow boot":         {"exits", "boots-slowly", "-s 4", 7, 1, "kvm/2 tcg/1", nil},

		"neither starts":  {"exits", "exits", "", 125, 0, "kvm/2 tcg/1", []string{notBooted + "QEMU exited", "failed to initialize tcg"}},
		"both hang":       {"hangs", "hangs", "-s 4", 125, 0, "kvm/2 tcg/1", []string{notBooted + "no sign of life for 4 s", "console is empty"}},
		"the boot stalls": {"exits", "stalls", "-s 4", 125, 0, "kvm/2 tcg/1", []string{notBooted + "no sign of life", "Booting the kernel"}},
		"an endless boot": {"exits", "babbles", "-t 4", 125, 0, "kvm/2 tcg/1", []string{notBooted + "the limit of 4 s", "rcu: stall"}},

		"a freeze":               {"exits", "freezes", "-s 4", 125, 1, "kvm/2 tcg/1", []string{notFinished + "no sign of life for 4 s", "last words"}},
		"a freeze with warnings": {"exits", "freezes-babbling", "-s 4", 125, 1, "kvm/2 tcg/1", []string{notFinished + "no sign of life", "soft lockup"}},
		"a crash under KVM":      {"crashes", "boots", "", 125, 1, "kvm/2", []string{notFinished + "QEMU exited", "last words"}},
		"a late KVM error":       {"pauses-later", "boots", "", 125, 1, "kvm/2", []string{notFinished + "QEMU paused on a KVM error", "Suberror: 3"}},
	}
	// The cases mostly wait, so all run at once, however few the processors.
	var running sync.WaitGroup
	defer running.Wait()
	for name, c := range cases {
		running.Go(func() {
			t.Run(name, func(t *testing.T) {
				m := newMachine(t, c.kvm, c.tcg)
				output := m.vmRun(c.status, append(strings.Fields(c.options), "sh", "-c", "echo ran; exit 7")...)
				wantText(t, output, c.says...)
				if runs := strings.Count("\n"+output, "\nran"); runs != c.runs {
					t.Errorf("the command ran %d times, want %d:\n%s", runs, c.runs, output)
				}
				m.wantEnded(c.starts)
			})
		})
	}
}

func TestVMRunWaitsForAQuietCommand(t *testing.T) {
	t.Parallel()
	m := newMachine(t, "exits", "boots")
	wantText(t, m.vmRun(0, "-s", "4", "sh", "-c", `sleep 6; echo "$PCCD_GUEST|$1|$2|$PWD"`, "-", "it's\n$two words", ""),
		"6.1|it's\n$two words||"+m.dir)
}

func TestVMRunRemembersOnlyThatKVMFailedSinceThisBoot(t *testing.T) {
	t.Parallel()
	m := newMachine(t, "", "")
	for _, step := range []struct{ what, kvm, tcg, starts string }{
		{"KVM works", "boots", "", "kvm/2"},
		{"a fault that is not KVM's", "exits", "exits", "kvm/2 tcg/1"},
		{"KVM worked earlier", "pauses", "boots", "kvm/2 tcg/1"},
		{"KVM failed earlier", "boots", "boots", "tcg/1"},
	} {
		t.Log(step.what)
		m.write("starts", "")
		m.setenv("KVM="+step.kvm, "TCG="+step.tcg)
		status := 0
		if step.tcg == "exits" {
			status = 125
		}
		m.vmRun(status, "true")
		m.wantEnded(step.starts)
	}

	verdict, err := os.ReadFile(m.path("cache/pccd/kvm-failed"))
	must(t, err)
	host, boot, _ := strings.Cut(string(verdict), " ")
	for _, elsewhere := range []string{"other-" + host + " " + boot, host + " 5b1f0c52-7a3e-4d19-9c64-2e8d7f31a6b4\n", ""} {
		m.write("starts", "")
		m.write("cache/pccd/kvm-failed", elsewhere)
		m.vmRun(0, "true")
		m.wantEnded("kvm/2")
	}
}

func TestVMRunKeepsGuestsApart(t *testing.T) {
	t.Parallel()
	m := newMachine(t, "pauses", "boots")
	// Each command ends only once the other has started.
	const meet = `touch "$1"; until [ -e "$2" ]; do sleep 0.1; done; echo "$1"`
	var first strings.Builder
	cmd := m.command("vm-run", "-k", "6.1", "-t", "60", "sh", "-c", meet, "-", "first", "second")
	cmd.Stdout = &first
	must(t, cmd.Start())
	second := m.vmRun(0, "-t", "60", "sh", "-c", meet, "-", "second", "first")
	must(t, cmd.Wait())
	if first.String() != "first\n" || !strings.HasSuffix(second, "\nsecond\n") {
		t.Errorf("the guests printed %q and %q", &first, second)
	}
	must(t, m.noQEMURuns())
}

func TestVMRunLeavesNoQEMUWhenStopped(t *testing.T) {
	t.Parallel()
	for _, signal := range []syscall.Signal{syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGKILL} {
		for _, guest := range []string{"hangs", "freezes"} {
			t.Run(signal.String()+"/"+guest, func(t *testing.T) {
				m := newMachine(t, guest, "boots")
				// The tests themselves may have been started with signals ignored.
				m.program("scripts/foreground", "#!/bin/sh\nexec env --default-signal \"$@\"\n")
				cmd := m.command("foreground", "scripts/vm-run", "-k", "6.1", "-s", "600", "true")
				cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
				must(t, cmd.Start())
				lab.Eventually(t, func() error {
					if pids, _ := m.starts(); len(pids) == 0 {
						return os.ErrNotExist
					}
					return nil
				})
				target := cmd.Process.Pid
				if signal == syscall.SIGINT {
					target = -target // Ctrl-C goes to the process group.
				}
				must(t, syscall.Kill(target, signal))
				if cmd.Wait() == nil {
					t.Error("vm-run reported success")
				}
				if signal == syscall.SIGKILL {
					lab.Eventually(t, m.noQEMURuns)
					return
				}
				m.wantEnded("kvm/2")
			})
		}
	}
}
