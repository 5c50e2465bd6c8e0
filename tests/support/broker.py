from bench import mosquitto
from support import require


class Mosquitto(mosquitto.Mosquitto):
    def __init__(self, *arguments):
        require(mosquitto.PROGRAM, "mosquitto and mosquitto-clients")
        super().__init__(*arguments)
