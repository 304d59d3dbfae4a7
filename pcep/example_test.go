package pcep_test

import (
	"bytes"
	"encoding/hex"
	"errors"
	"fmt"
	"log"

	"github.com/pccd/pccd/pcep"
)

// A PCE moves LSP 7 onto two segment lists weighted 3:1.
func ExampleNewMessage() {
	path := func(id uint32, weight pcep.Weight, label uint32) pcep.Path {
		return pcep.Path{
			Attrib: &pcep.PathAttrib{ID: id, TLVs: []pcep.TLV{weight}},
			ERO:    &pcep.ERO{Hops: []pcep.Subobject{pcep.LabelHop(label)}},
		}
	}
	update := pcep.NewMessage(pcep.MsgUpdate, pcep.Entry{
		SRP:   &pcep.SRP{ID: 1, TLVs: []pcep.TLV{pcep.SetupSRMPLS}},
		LSP:   &pcep.LSP{ID: 7, Flags: pcep.LSPDelegate | pcep.LSPAdminUp},
		Paths: []pcep.Path{path(1, 3, 16001), path(2, 1, 16002)},
	})
	b, err := update.MarshalBinary()
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("%x\n%x\n%x\n", b[:32], b[32:64], b[64:])
	// Output:
	// 200b0060211000140000000000000001001c0004000000012010000800007009
	// 2d1000140000000000000001003d0004000000030710000c2408000903e81000
	// 2d1000140000000000000002003d0004000000010710000c2408000903e82000
}

// A PCC reads that update from its connection.
func ExampleReader() {
	stream, _ := hex.DecodeString("200b0060211000140000000000000001001c0004000000012010000800007009" +
		"2d1000140000000000000001003d0004000000030710000c2408000903e81000" +
		"2d1000140000000000000002003d0004000000010710000c2408000903e82000")
	m, err := pcep.NewReader(bytes.NewReader(stream)).Read()
	if err != nil {
		log.Fatal(err)
	}
	for _, e := range m.Entries() {
		if e.Err != nil {
			log.Fatal(e.Err)
		}
		fmt.Println(m.Type, "for LSP", e.LSP.ID)
		for _, p := range e.Paths {
			weight, _ := pcep.Find[pcep.Weight](p.Attrib.TLVs)
			for hop := range pcep.All[*pcep.SRHop](p.ERO.Hops) {
				label, _ := hop.Label()
				fmt.Println("path", p.Attrib.ID, "weight", weight, "label", label)
			}
		}
	}
	// Output:
	// PCUpd for LSP 7
	// path 1 weight 3 label 16001
	// path 2 weight 1 label 16002
}

// A segment has neither a SID nor a NAI. The PCC refuses that request by its
// SRP-ID, and the session goes on.
func ExampleEntry_fault() {
	b, _ := hex.DecodeString("200b0020" + "2110000c000000000000002a" + "2010000800007009" + "071000082404000c")
	m, err := pcep.Parse(b)
	if err != nil {
		log.Fatal(err) // broken framing: send Close with CloseMalformed
	}
	for _, e := range m.Entries() {
		code, faulty := errors.AsType[pcep.ErrorCode](e.Err)
		if !faulty {
			continue
		}
		refusal := pcep.Message{Type: pcep.MsgError}
		if e.SRP != nil {
			refusal.Objects = append(refusal.Objects, &pcep.SRP{ID: e.SRP.ID})
		}
		refusal.Objects = append(refusal.Objects, &pcep.ErrorObject{Code: code})
		answer, _ := refusal.MarshalBinary()
		fmt.Printf("%v\n%x\n", e.Err, answer)
	}
	// Output:
	// ERO: hop 1: SR-ERO subobject has neither SID nor NAI (10/6)
	// 200600182110000c000000000000002a0d10000800000a06
}
