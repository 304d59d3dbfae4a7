package main

import (
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/pccd/pccd/internal/labpce"
	"github.com/pccd/pccd/pcep"
	"github.com/pccd/pccd/test/lab"
)

func costAtScale(b *bench) {
	const large = 10 * fullTable
	limits := fmt.Sprintf("limits: {policies: %d}\n", large)
	perPolicy := func(policies int) (c cost) {
		b.round(func() { c = newHeadend(b, lab.EBPF, policies, limits).install(fmt.Sprint("scale-", policies)) })
		return cost{c.wall / time.Duration(policies), c.cpu / time.Duration(policies)}
	}
	small := []cost{perPolicy(fullTable), perPolicy(fullTable)}
	own := perPolicy(large)
	baseline := median(append(small, perPolicy(fullTable)))
	ratioRow("Time per policy at 100,000", own.wall, "at 10,000", baseline.wall, 1.3)
	ratioRow("The same: CPU", own.cpu, "at 10,000", baseline.cpu, 1.3)
}

func updateLatency(b *bench) {
	const turns, perTurn = 50, 100
	full, small := newHeadend(b, lab.EBPF, fullTable, ""), newHeadend(b, lab.EBPF, 10, "")
	full.install("update-filling")
	small.install("update-filling")
	random := rand.New(rand.NewPCG(4189, 0))
	times := map[*headend][]time.Duration{}
	stop := b.profile(full.PID(), "update")
	// Taking turns spreads the machine's noise over both.
	for turn := range turns {
		for _, h := range []*headend{full, small} {
			var i, version int
			for n := range perTurn {
				i = random.IntN(len(h.plspIDs))
				version = 1 + turn*perTurn + n
				times[h] = append(times[h], h.update(i, version))
			}
			h.checkForwarding(i, version)
		}
	}
	stop()
	ratioRow("One PCUpd to forwarding and report among 10,000: p99", percentile(times[full], 99), "among 10", percentile(times[small], 99), 2)
	b.Logf("the medians are %s among 10,000 and %s among 10", short(percentile(times[full], 50)), short(percentile(times[small], 50)))
}

// update replaces all four lists of policy i.
func (h *headend) update(i, version int) time.Duration {
	number := len(h.plspIDs) + version
	request := h.b.encode(pcep.MsgUpdate, number, number+1, func(int) pcep.Entry {
		path := labpce.CandidatePath{SegmentLists: fourLists(i, version)}
		return path.UpdateEntry(labpce.LSP{Entry: pcep.Entry{LSP: &pcep.LSP{ID: h.plspIDs[i]}}})
	})
	start := time.Now()
	h.pce.exchange(request)
	return time.Since(start)
}

func memoryWhenFull(b *bench) {
	const limit = 150 * mebibyte
	h := newHeadend(b, lab.EBPF, fullTable, "")
	h.install("memory")
	_, peak := b.resident(h.PID())
	row("Memory at 10,000 policies of 4 lists: peak resident", mebibytes(peak), "", "", "150 MiB", peak <= limit)
	maps := b.mapBytes(h.PID())
	row("The same: BPF maps", mebibytes(maps), "", "", "150 MiB", maps <= limit)
}

func idle(b *bench) {
	// Settling outlasts the timer that the first connection to the control socket leaves behind.
	const settle, watch = 15 * time.Second, 10 * time.Second
	// A link without addresses has no neighbors, whose ageing would rightly wake pccd.
	node := lab.NewNode(b)
	node.IP("link add to-source type veth peer name source", "link set to-source addrgenmode none", "link set source addrgenmode none",
		"link set to-source up", "link set source up")
	d := node.NewDaemon(lab.Mode{Name: "auto", Encap: "auto"}, "")
	d.Start()
	time.Sleep(settle)
	before := wakeups(d.PID())
	time.Sleep(watch)
	woken := wakeups(d.PID()) - before
	resident, _ := b.resident(d.PID())
	maps := b.mapBytes(d.PID())
	row("Idle with no policies: memory", fmt.Sprintf("%s (%s of it BPF maps)", mebibytes(resident+maps), mebibytes(maps)), "", "", "30 MiB", resident+maps <= 30*mebibyte)
	row("The same: wake-ups in 10 s", fmt.Sprint(woken), "", "", "none", woken == 0)
}
