package labpce

import (
	"encoding/hex"
	"strings"
	"testing"
	"time"

	"github.com/pccd/pccd/pcep"
)

const (
	initiateGold = `
steps:
  - initiate: {name: gold, color: 100, endpoint: 192.0.2.2, preference: 200, segment_lists: [{id: 1, weight: 3, segments: [16001]}]}
`
	updateGold = "  - update: {name: gold, segment_lists: [{id: 1, weight: 5, segments: [16002]}]}\n"
	deleteGold = "  - delete: {name: gold}\n"
	waitStdin  = "  - wait: stdin\n"
)

func TestALifeAndWhatItPrints(t *testing.T) {
	g := start(t, initiateGold+waitStdin+updateGold+"  - wait: 1ms\n  - print: nearly over\n"+deleteGold, Options{})
	pcc := g.connect()
	pcc.accept(pcc.request(pcep.MsgInitiate), 7)
	g.pressEnter()
	update := pcc.request(pcep.MsgUpdate)
	equal(t, uint32(7), update.LSP.ID)
	pcc.accept(update, 7)
	remove := pcc.receive(pcep.MsgInitiate)
	equal(t, "200c0020"+"211000140000000100000003001c000400000001"+"2010000800007001", hexOf(remove))
	pcc.accept(remove.Entries()[0], 7)
	pcc.receive(pcep.MsgClose)
	g.ends("")
	_, got, _ := strings.Cut(g.output(), "\n")
	equal(t, `session up with 127.0.0.1: SR-MPLS, SRv6, SR Policy, any number of paths [composite forward_class opposite weight]
synchronized
step 1: initiate gold
report gold (PLSP-ID 7): active, delegated, color 100 to 192.0.2.2, preference 200
path 1 down, weight 3: 16001
step 2: waiting for Enter
step 3: update gold
report gold (PLSP-ID 7): active, delegated, color 100 to 192.0.2.2, preference 200
path 1 down, weight 5: 16002
step 4: wait 1ms
nearly over
step 6: delete gold
report gold (PLSP-ID 7): removed
scenario done
`, got)
}

func TestErrorsMustBeTheExpectedOnes(t *testing.T) {
	const expecting = "    expect_error: 10/38\n"
	for name, c := range map[string]struct {
		suffix string
		answer pcep.ErrorCode
		want   string
	}{
		"expected":   {expecting, pcep.ErrConflictingPathID, ""},
		"unexpected": {"", pcep.ErrConflictingPathID, "step 1 (line 3): the PCC refused: two paths share a Path ID (10/38)"},
		"another":    {expecting, pcep.ErrNameInUse, "but the PCC answered symbolic path name in use (23/1)"},
		"none":       {expecting, 0, "but the PCC accepted"},
	} {
		t.Run(name, func(t *testing.T) {
			g := start(t, initiateGold+c.suffix, Options{})
			pcc := g.connect()
			if request := pcc.request(pcep.MsgInitiate); c.answer == 0 {
				pcc.accept(request, 1)
			} else {
				pcc.refuse(request, c.answer)
			}
			g.ends(c.want)
		})
	}
}

func TestAnErrorWithoutTheSRPIDDoesNotAnswerARequest(t *testing.T) {
	g := start(t, initiateGold+"    expect_error: 10/38\n", Options{})
	pcc := g.connect()
	pcc.request(pcep.MsgInitiate)
	pcc.send(pcep.Message{Type: pcep.MsgError, Objects: []pcep.Object{&pcep.ErrorObject{Code: pcep.ErrConflictingPathID}}})
	g.ends("names no request")
}

func TestAnUpdateRefusedInAReportFails(t *testing.T) {
	g := start(t, initiateGold+updateGold, Options{})
	pcc := g.connect()
	pcc.accept(pcc.request(pcep.MsgInitiate), 1)
	update := pcc.request(pcep.MsgUpdate)
	update.LSP.TLVs = []pcep.TLV{pcep.LSPErrorUnacceptable}
	pcc.accept(update, 1)
	g.ends("unacceptable parameters")
}

func TestExpectWaitsForEveryStatedState(t *testing.T) {
	const scenario = "steps: [{expect: {name: own, state: active, paths: {1: active, 2: down}}}]"
	report := func(lsp, first, second pcep.State) pcep.Entry {
		return pcep.Entry{LSP: &pcep.LSP{ID: 1, State: lsp, TLVs: []pcep.TLV{pcep.SymbolicName("own")}}, Paths: []pcep.Path{
			{Attrib: &pcep.PathAttrib{ID: 1, State: first}, ERO: &pcep.ERO{}}, {Attrib: &pcep.PathAttrib{ID: 2, State: second}, ERO: &pcep.ERO{}},
		}}
	}
	g := start(t, scenario, Options{})
	pcc := g.connect()
	g.awaitOutput("step 1")
	pcc.report(report(pcep.StateActive, pcep.StateActive, pcep.StateDown))
	g.ends("")

	for _, wrong := range []pcep.Entry{report(pcep.StateUp, pcep.StateActive, pcep.StateDown), report(pcep.StateActive, pcep.StateActive, pcep.StateUp)} {
		g := start(t, scenario, Options{Timeout: 200 * time.Millisecond})
		g.connect(wrong)
		g.ends("timed out after 200ms")
	}
}

func TestAPCCThatForgotIsGivenTheLatestStateAgain(t *testing.T) {
	g := start(t, initiateGold+updateGold+waitStdin+deleteGold, Options{})
	pcc := g.connect()
	pcc.accept(pcc.request(pcep.MsgInitiate), 1)
	pcc.accept(pcc.request(pcep.MsgUpdate), 1)
	g.awaitOutput("waiting for Enter")
	pcc.Drop()

	pcc = g.connect()
	again := pcc.request(pcep.MsgInitiate)
	equal(t, []pcep.TLV{pcep.Weight(5)}, again.Paths[0].Attrib.TLVs)
	preference, _ := pcep.Find[pcep.Preference](again.Associations[0].TLVs)
	equal(t, pcep.Preference(200), preference)
	pcc.accept(again, 9)
	g.pressEnter()
	remove := pcc.request(pcep.MsgInitiate)
	equal(t, uint32(9), remove.LSP.ID)
	pcc.accept(remove, 9)
	g.ends("")
}

func TestAnOrphanIsAdoptedAndTheInterruptedStepRepeated(t *testing.T) {
	g := start(t, initiateGold+updateGold, Options{})
	pcc := g.connect()
	held := pcc.accept(pcc.request(pcep.MsgInitiate), 4)
	pcc.request(pcep.MsgUpdate)

	// The old connection stays open, as after a power cut at the PCC.
	pcc = g.connect(orphaned(held))
	adopt := pcc.receive(pcep.MsgInitiate)
	equal(t, "200c0020"+"211000140000000000000001001c000400000001"+"2010000800004001", hexOf(adopt))
	pcc.accept(adopt.Entries()[0], 4)
	pcc.accept(pcc.request(pcep.MsgUpdate), 4)
	g.ends("")
}

func TestAPathLeftByAnEarlierRunIsTakenOver(t *testing.T) {
	g := start(t, initiateGold, Options{})
	pcc := g.connect()
	held := pcc.accept(pcc.request(pcep.MsgInitiate), 4)
	g.ends("")

	g = start(t, initiateGold, Options{})
	pcc = g.connect(orphaned(held))
	pcc.accept(pcc.request(pcep.MsgInitiate), 4)
	pcc.accept(pcc.request(pcep.MsgUpdate), 4)
	g.ends("")

	g = start(t, strings.Replace(initiateGold, "color: 100", "color: 7", 1), Options{})
	g.connect(orphaned(held))
	g.ends(`already has "gold", with color 100`)
}

func TestADeleteWhoseAnswerWasLostIsDone(t *testing.T) {
	g := start(t, initiateGold+deleteGold, Options{})
	pcc := g.connect()
	pcc.accept(pcc.request(pcep.MsgInitiate), 1)
	pcc.request(pcep.MsgInitiate)
	pcc.Drop()
	g.connect().receive(pcep.MsgClose)
	g.ends("")
}

func TestAStepThatAlwaysEndsTheSessionFails(t *testing.T) {
	g := start(t, initiateGold, Options{})
	for range maxAttempts {
		pcc := g.connect()
		pcc.request(pcep.MsgInitiate)
		pcc.Close()
	}
	g.ends("the PCC closed it")
}

func TestASecondPCCIsTurnedAway(t *testing.T) {
	g := start(t, initiateGold, Options{})
	pcc := g.connect()
	request := pcc.request(pcep.MsgInitiate)
	g.connectFrom("127.0.0.2").receive(pcep.MsgClose)
	pcc.accept(request, 1)
	g.ends("")
}

func TestPathRequestsAreAnsweredUntilInterrupted(t *testing.T) {
	g := start(t, "replies: [{endpoint: 192.0.2.2, segment_lists: [{segments: [16002]}]}]", Options{})
	pcc := g.connect()
	const rp = "0212000c0000000000000009"
	for destination, want := range map[string]string{
		"c0000202": "2004001c" + rp + "0710000c2408000903e82000",
		"c0000203": "20040018" + rp + "0310000800000000",
	} {
		pcc.send(must(pcep.Parse(must(hex.DecodeString("2003001c" + rp + "0412000cc0000201" + destination)))))
		equal(t, want, hexOf(pcc.receive(pcep.MsgReply)))
	}
	g.stop()
	pcc.receive(pcep.MsgClose)
	g.ends("")
}

func TestAnInterruptedScenarioFails(t *testing.T) {
	g := start(t, initiateGold, Options{Stay: true})
	g.stop()
	g.ends("step 1")
}

func TestAPeersNameStaysText(t *testing.T) {
	g := start(t, "steps: [{print: hello}]", Options{Stay: true})
	g.connect(pcep.Entry{LSP: &pcep.LSP{ID: 1, TLVs: []pcep.TLV{pcep.SymbolicName("\x1b[2J\n")}}})
	g.awaitOutput(`report "\x1b[2J\n" (PLSP-ID 1)`)
}
