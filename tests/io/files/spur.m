function mgc = spur
mgc.gas_specific_gravity = 0.62;
mgc.specific_heat_capacity_ratio = 1.35
mgc.temperature = 280; mgc.compressibility_factor = 0.5;  % the speed of sound has the last word
mgc.sound_speed = 340;
mgc.units = 'si';

% this header is wrong on purpose: p_max p_min id
mgc.junction = [
0	2000000	6000000	5000000	1	1	'it''s; 100% a name'	0	51.5	7.25
10	2000000	7000000	0	0	1
20	2500000	7000000	0	0	1; 30 2500000 7000000 0 0 1
40	2500000	7000000	0	0	0
];
%column_names% id fr_junction to_junction length diameter friction_factor status
mgc.pipe = [
1	10	20	60000	0.6	0.011	1
2	20	40	10000	0.5	0.011	1
3	10	20	60000	0.3	0.012	0
];
mgc.compressor = [
1	0	10	1	1.4	4000000	-80	120	2000000	6000000	2000000	7000000	1	10	2
]
mgc.regulator = [
7	20	30	0.2	1	0	90	1
];
mgc.valve = [];
mgc.receipt = [
1	0	0	200	150	1	1	1.5
];
mgc.delivery = [
1	30	0	40	35.5	0	1
2	30	0	10	4.5	0	1
3	40	0	10	10	0	1
];
mgc.ne_pipe = [
9	0	30	0.6	90000	0.011	0	7000000	1	25
];
%column_names% elevation
mgc.junction_data = [
0
0
0
15
0
];
end
