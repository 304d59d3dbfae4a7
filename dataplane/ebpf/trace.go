package ebpf

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/cilium/ebpf"

	"github.com/pccd/pccd/dataplane"
	"github.com/pccd/pccd/dataplane/internal/arena"
	"github.com/pccd/pccd/dataplane/internal/objects"
	"github.com/pccd/pccd/policy"
)

// skbContext is the kernel's struct __sk_buff, of which only cb is used.
type skbContext struct {
	_  [12]uint32
	CB [5]uint32
	_  [31]uint32
}

// Select foretells the programs' choice for a flow that enters a policy, by
// running their own code on a packet of that flow. Nothing is sent or counted.
func (d *Datapath) Select(key policy.Key, flow dataplane.Flow) (Choice, error) {
	entry := d.policies.byKey[key]
	current := d.recordOf(entry)
	if current.ref == 0 {
		return Choice{}, fmt.Errorf("policy %v is not installed", key)
	}
	packet, err := packetOf(flow)
	if err != nil {
		return Choice{}, err
	}
	program, err := d.program(programKey{name: objects.BPFProgPccdTrace})
	if err != nil {
		return Choice{}, err
	}
	context := skbContext{CB: [5]uint32{entry.slot}}
	picked, err := program.Run(&ebpf.RunOptions{Data: packet, Context: context, ContextOut: &context})
	if err != nil {
		return Choice{}, fmt.Errorf("run the BPF selection: %w", err)
	}
	if picked == objects.PickDrop || picked == objects.PickPlain {
		return Choice{Dropped: picked == objects.PickDrop}, nil
	}
	for _, member := range current.entries() {
		if current.ref.Add(int(member.Offset)) == arena.Ref(picked) {
			return Choice{Class: current.member(member).Class, List: member.Key, FlowLabel: context.CB[0]}, nil
		}
	}
	return Choice{}, errors.New("the BPF selection could not read such a packet")
}

// packetOf returns an Ethernet frame with the flow's IP header and ports.
func packetOf(flow dataplane.Flow) ([]byte, error) {
	source, destination := flow.Source.Unmap(), flow.Destination.Unmap()
	if !source.IsValid() || source.BitLen() != destination.BitLen() {
		return nil, errors.New("a flow needs a source and a destination of one family")
	}
	const payloadSize, ttl = 8, 64
	tos := flow.DSCP << 2
	frame := make([]byte, 12, 64)
	if source.Is4() {
		frame = append(frame, 0x08, 0x00, 0x45, tos, 0, 20+payloadSize, 0, 0, 0, 0, ttl, flow.Protocol, 0, 0)
	} else {
		frame = append(frame, 0x86, 0xdd, 0x60|tos>>4, tos<<4, 0, 0, 0, payloadSize, flow.Protocol, ttl)
	}
	frame = append(append(frame, source.AsSlice()...), destination.AsSlice()...)
	if header := frame[14:]; source.Is4() {
		sum := 0
		for i := 0; i < len(header); i += 2 {
			sum += int(binary.BigEndian.Uint16(header[i:]))
		}
		binary.BigEndian.PutUint16(header[10:], uint16(0xffff-sum%0xffff))
	}
	frame = binary.BigEndian.AppendUint16(binary.BigEndian.AppendUint16(frame, flow.SourcePort), flow.DestinationPort)
	return append(frame, 0, 0, 0, 0), nil
}
