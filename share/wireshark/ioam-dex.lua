-- SPDX-License-Identifier: MIT
-- Decodes IOAM Direct Exporting (RFC 9326) under IPv6 option types 0x11 and 0x31.
-- Copy it to ~/.local/lib/wireshark/plugins/, or pass it with -X lua_script:FILE.

local IOAM_OPTION_TYPES = { [0x11] = true, [0x31] = true }
local DIRECT_EXPORT = 4
local FIXED_LENGTH = 12

local TRACE_BITS = {
  { 0x800000, "node_id", "Hop limit and node ID" },
  { 0x400000, "interfaces", "Interface IDs" },
  { 0x200000, "timestamp_seconds", "Timestamp seconds" },
  { 0x100000, "timestamp_fraction", "Timestamp fraction" },
  { 0x080000, "transit_delay", "Transit delay" },
  { 0x040000, "namespace_data", "Namespace data" },
  { 0x020000, "queue_depth", "Queue depth" },
  { 0x010000, "checksum_complement", "Checksum complement" },
  { 0x008000, "node_id_wide", "Hop limit and wide node ID" },
  { 0x004000, "interfaces_wide", "Wide interface IDs" },
  { 0x002000, "namespace_data_wide", "Wide namespace data" },
  { 0x001000, "buffer_occupancy", "Buffer occupancy" },
  { 0x000002, "snapshot", "Opaque state snapshot" },
}

local dex = Proto("ioam_dex", "IOAM Direct Exporting")

-- Wireshark's own name, so that filters carry over, unless this Wireshark decodes DEX and has taken it.
local function name(suffix)
  local own = "ipv6.opt.ioam.dex." .. suffix
  return pcall(Field.new, own) and "ioam_dex." .. suffix or own
end

local fields = {
  namespace = ProtoField.uint16(name("ns"), "Namespace ID"),
  flags = ProtoField.uint8(name("flags"), "Flags", base.HEX),
  extension_flags = ProtoField.uint8(name("extflags"), "Extension flags", base.HEX),
  flow = ProtoField.uint32(name("extflag.flowid"), "Flow ID"),
  sequence = ProtoField.uint32(name("extflag.seqnum"), "Sequence number"),
  -- The trace option has ipv6.opt.ioam.trace.type in every version.
  trace_type = ProtoField.uint24("ioam_dex.trace_type", "Trace type", base.HEX),
  unknown = ProtoField.uint32("ioam_dex.unknown", "Field of an unknown extension flag", base.HEX),
}
for _, bit in ipairs(TRACE_BITS) do
  fields[bit[2]] = ProtoField.bool("ioam_dex.trace_type." .. bit[2], bit[3], 24, nil, bit[1])
end
dex.fields = fields

local too_short = ProtoExpert.new("ioam_dex.too_short", "The DEX option is shorter than its fields",
  expert.group.MALFORMED, expert.severity.ERROR)
dex.experts = { too_short }

-- One 4-byte field follows for each flag that is set, the highest first.
local function optional_fields(extension_flags)
  local known, present = { fields.flow, fields.sequence }, {}
  for position = 1, 8 do
    if extension_flags:bitfield(position - 1) == 1 then
      present[#present + 1] = known[position] or fields.unknown
    end
  end
  return present
end

-- `option` starts at the IPv6 option type.
local function dissect(option, tree)
  local item = tree:add(dex, option)
  local optional = option:len() >= FIXED_LENGTH and optional_fields(option:range(7, 1)) or {}
  if option:len() < FIXED_LENGTH + 4 * #optional then
    item:add_proto_expert_info(too_short)
    return
  end
  item:append_text(", namespace " .. option:range(4, 2):uint())
  item:add(fields.namespace, option:range(4, 2))
  item:add(fields.flags, option:range(6, 1))
  item:add(fields.extension_flags, option:range(7, 1))
  local trace_type = item:add(fields.trace_type, option:range(8, 3))
  for _, bit in ipairs(TRACE_BITS) do
    trace_type:add(fields[bit[2]], option:range(8, 3))
  end
  for index, field in ipairs(optional) do
    item:add(field, option:range(FIXED_LENGTH + 4 * (index - 1), 4))
  end
end

-- The IPv6 dissector has no table of options to join, so this runs after it, on the options that it found.
local option_types = Field.new("ipv6.opt.type")

function dex.dissector(_, _, tree)
  for _, found in ipairs({ option_types() }) do
    if IOAM_OPTION_TYPES[found.value] then
      local rest = found.source:range(found.offset)
      if rest:len() >= 4 and rest:range(1, 1):uint() >= 2 and rest:range(3, 1):uint() == DIRECT_EXPORT then
        dissect(rest:range(0, math.min(rest:len(), 2 + rest:range(1, 1):uint())), tree)
      end
    end
  end
end

register_postdissector(dex)
