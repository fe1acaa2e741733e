OPENQASM 3.0;
include "stdgates.inc";
gate rzz(p0) _gate_q_0, _gate_q_1 {
  cx _gate_q_0, _gate_q_1;
  rz(p0) _gate_q_1;
  cx _gate_q_0, _gate_q_1;
}
bit[2] data_bits;
qubit[2] data;
rz(pi) data[0];
ry(pi/2) data[0];
rz(0.7898814258324038) data[0];
rz(pi) data[1];
ry(pi/2) data[1];
rz(1.1844727502553978) data[1];
rzz(14.004388739412631) data[0], data[1];
ry(-0.5442589828573099) data[0];
ry(-0.31630015636915454) data[1];
cz data[0], data[1];
ry(-pi/2) data[0];
ry(-pi/2) data[1];
data_bits[0] = measure data[0];
data_bits[1] = measure data[1];
