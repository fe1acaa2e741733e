OPENQASM 3.0;
include "stdgates.inc";
gate mux_ry(_gate_p_0) _gate_q_0 {
  ry(pi/2) _gate_q_0;
}
gate mux_ry_0(_gate_p_0) _gate_q_0, _gate_q_1 {
  ry(pi/2) _gate_q_0;
}
gate mux_ry_1(_gate_p_0, _gate_p_1, _gate_p_2, _gate_p_3, _gate_p_4, _gate_p_5, _gate_p_6, _gate_p_7) _gate_q_0, _gate_q_1, _gate_q_2, _gate_q_3 {
  ry(1.4427070294365048) _gate_q_0;
  cx _gate_q_1, _gate_q_0;
  ry(0.1280892973583917) _gate_q_0;
  cx _gate_q_2, _gate_q_0;
  ry(0.08874134572537495) _gate_q_0;
  cx _gate_q_1, _gate_q_0;
  ry(-0.08874134572537495) _gate_q_0;
  cx _gate_q_3, _gate_q_0;
  ry(-0.07520801585223158) _gate_q_0;
  cx _gate_q_1, _gate_q_0;
  ry(0.07520801585223158) _gate_q_0;
  cx _gate_q_2, _gate_q_0;
  ry(-0.6228046082207546) _gate_q_0;
  cx _gate_q_1, _gate_q_0;
  ry(0.06286426413858281) _gate_q_0;
}
gate mux_ry_2(_gate_p_0, _gate_p_1, _gate_p_2, _gate_p_3, _gate_p_4, _gate_p_5, _gate_p_6, _gate_p_7, _gate_p_8, _gate_p_9, _gate_p_10, _gate_p_11, _gate_p_12, _gate_p_13, _gate_p_14, _gate_p_15) _gate_q_0, _gate_q_1, _gate_q_2, _gate_q_3, _gate_q_4 {
  ry(1.3137783654263848) _gate_q_0;
  cx _gate_q_1, _gate_q_0;
  ry(-0.034885435320271996) _gate_q_0;
  cx _gate_q_2, _gate_q_0;
  ry(0.03488543532027211) _gate_q_0;
  cx _gate_q_1, _gate_q_0;
  ry(0.25701796136851174) _gate_q_0;
  cx _gate_q_3, _gate_q_0;
  ry(0.020609522595195273) _gate_q_0;
  cx _gate_q_1, _gate_q_0;
  ry(0.11409367585285085) _gate_q_0;
  cx _gate_q_2, _gate_q_0;
  ry(-0.1140936758528509) _gate_q_0;
  cx _gate_q_1, _gate_q_0;
  ry(-0.020609522595195218) _gate_q_0;
  cx _gate_q_4, _gate_q_0;
  ry(-0.5283523276438375) _gate_q_0;
  cx _gate_q_1, _gate_q_0;
  ry(-0.18585512240047106) _gate_q_0;
  cx _gate_q_2, _gate_q_0;
  ry(0.18585512240047108) _gate_q_0;
  cx _gate_q_1, _gate_q_0;
  ry(0.5283523276438375) _gate_q_0;
  cx _gate_q_3, _gate_q_0;
  ry(0.2934337032597689) _gate_q_0;
  cx _gate_q_1, _gate_q_0;
  ry(1.4541872163634295) _gate_q_0;
  cx _gate_q_2, _gate_q_0;
  ry(1.0389705587611857) _gate_q_0;
  cx _gate_q_1, _gate_q_0;
  ry(-0.2072059542935878) _gate_q_0;
}
bit[2] flag_bits;
qubit[2] source;
qubit[2] data;
qubit[1] test;
mux_ry(pi/2) source[1];
mux_ry_0(pi/2) source[0], source[1];
h test[0];
mux_ry_1(1.4427070294365048, 0.1280892973583917, 0.08874134572537495, -0.08874134572537495, -0.07520801585223158, 0.07520801585223158, -0.6228046082207546, 0.06286426413858281) data[1], test[0], source[0], source[1];
mux_ry_2(1.3137783654263848, -0.034885435320271996, 0.03488543532027211, 0.25701796136851174, 0.020609522595195273, 0.11409367585285085, -0.1140936758528509, -0.020609522595195218, -0.5283523276438375, -0.18585512240047106, 0.18585512240047108, 0.5283523276438375, 0.2934337032597689, 1.4541872163634295, 1.0389705587611857, -0.2072059542935878) data[0], data[1], test[0], source[0], source[1];
h test[0];
flag_bits[0] = measure test[0];
reset data[0];
reset data[1];
reset test[0];
h test[0];
mux_ry_1(1.4427070294365048, 0.1280892973583917, 0.08874134572537495, -0.08874134572537495, -0.07520801585223158, 0.07520801585223158, -0.6228046082207546, 0.06286426413858281) data[1], test[0], source[0], source[1];
mux_ry_2(1.3137783654263848, -0.034885435320271996, 0.03488543532027211, 0.25701796136851174, 0.020609522595195273, 0.11409367585285085, -0.1140936758528509, -0.020609522595195218, -0.5283523276438375, -0.18585512240047106, 0.18585512240047108, 0.5283523276438375, 0.2934337032597689, 1.4541872163634295, 1.0389705587611857, -0.2072059542935878) data[0], data[1], test[0], source[0], source[1];
h test[0];
flag_bits[1] = measure test[0];
